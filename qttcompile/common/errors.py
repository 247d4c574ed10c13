"""The package's errors and its one warning."""

import os
import sys
import warnings


class QTTError(Exception):
    """Base of every error that the package raises."""


class LayoutError(QTTError, ValueError):
    """Axes, digits or shapes do not fit together."""


class LimitError(QTTError):
    """A request was refused for its size; the message says how to shrink it or raise the limit."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than `tol`; the message names the cause."""


class InputError(QTTError, ValueError):
    """An argument has a bad value."""


class InputTypeError(InputError, TypeError):
    """An argument is the wrong kind of thing."""


class IndexingError(QTTError, IndexError):
    """An index is out of range or of an unsupported kind."""


def warn_accuracy(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    package, modules = (
        os.path.dirname(os.path.dirname(__file__)) + os.sep,
        os.path.join("torch", "nn", ""),
    )
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package) or modules in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
