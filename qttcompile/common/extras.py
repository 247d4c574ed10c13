"""Optional libraries, imported only when they are used."""

import importlib
from typing import Any

from .errors import QTTError


class MissingExtraError(QTTError, ImportError):
    """An optional library is not installed; the message names the extra that brings it."""


def optional(module: str, extra: str) -> Any:
    """The module called `module`, which the package's extra called `extra` installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). Run: pip install 'qttcompile[{extra}]'",
            name=module,
        ) from error
