"""The package's errors and its one warning."""

import os
import sys
import warnings


class QTTError(Exception):
    """The base of every error that the package raises.

    A bad value is also a `ValueError`, a wrong type a `TypeError`, and a bad index an `IndexError`.

    Example:
        >>> try:
        ...     qtt.Axis("x", 0)
        ... except qtt.QTTError as error:
        ...     print(isinstance(error, ValueError))
        True
    """


class LayoutError(QTTError, ValueError):
    """Axes, digits or shapes do not fit together. It is also a `ValueError`.

    Example:
        >>> try:
        ...     qtt.State.full(qtt.Axis("x", 4), 1) + qtt.State.full(qtt.Axis("x", 8), 1)
        ... except qtt.LayoutError:
        ...     print("two axes called x differ in size")
        two axes called x differ in size
    """


class LimitError(QTTError):
    """A request was refused for its size; the message says how to shrink it or raise the limit.

    Example:
        >>> try:
        ...     qtt.Axis("x", 2**5000)
        ... except qtt.LimitError as error:
        ...     print("digit_limit" in str(error))
        True
    """


class AccuracyWarning(UserWarning):
    """A result may be less accurate than `tol`; the message names the cause.

    Example:
        >>> import warnings
        >>> wave = qtt.State.sin(qtt.Axis("x", 64))  # of rank 2
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = wave.round(tol=1e-6, max_rank=1)
        >>> caught[0].category.__name__
        'AccuracyWarning'
    """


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
