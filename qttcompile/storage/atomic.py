"""Writing a file wholly or not at all."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable
from contextlib import suppress

from ..common.errors import InputError


def write_atomically(path: str, parts: Iterable[memoryview]) -> None:
    """Make `parts` the contents of `path`, or of the file that it links to."""
    try:
        _replace(os.path.realpath(path), parts)
    except OSError as error:
        if error.errno is None:
            raise
        # The caller never named the temporary file.
        raise OSError(error.errno, error.strerror, path) from None


def _replace(target: str, parts: Iterable[memoryview]) -> None:
    old, folder = _replaceable(target), os.path.dirname(target)
    temporary = os.path.join(folder, f".qtt-{secrets.token_hex(8)}.tmp")
    # A new file gets what the umask allows; a private one must never be open to others.
    mode = 0o666 if old is None else 0o600
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(temporary, old)
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    _sync(folder)


def _replaceable(target: str) -> os.stat_result | None:
    """The status of the file that is there, if any. A rename would replace anything at all."""
    try:
        old = os.stat(target)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        raise InputError(f"save: {target!r} is a folder, pipe or device. Give the name of a file.")
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    return old


def _inherit(path: str, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # not everyone may give a file away
                os.chown(path, *owner)
    with suppress(PermissionError):  # some file systems have no permissions
        os.chmod(path, stat.S_IMODE(old.st_mode))


def _sync(folder: str) -> None:
    """Make the rename outlast a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
