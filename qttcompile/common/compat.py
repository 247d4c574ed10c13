"""The names under which release 0.1.0 pickled its objects.

A pickle holds the module of each class and function, and the names of an object's attributes. All
that has moved or been renamed since is listed here, and nowhere else.
"""

import importlib
import sys

_PACKAGE = __name__.partition(".")[0]
_MODULES = {
    "binary": "factorizer",
    "binary.predicate": "factorizer.predicate",
    "compiler.compile": "runtime.entry",
    "compiler.graph": "compiler.export",
    "compiler.program": "runtime.program",
    "config": "common.settings",
    "distributed": "runtime.distributed",
    "errors": "common.errors",
    "extras": "common.extras",
    "indices": "axes",
    "indices.axis": "axes.axis",
    "indices.layout": "axes.layout",
}
_CLASSES = {("gates.convolve", "Derivative"): "gates.derivative"}  # out of modules that remain


def alias_modules() -> None:
    """Make each moved module and class importable under its old name too."""
    for (old, name), new in _CLASSES.items():
        before, after = (importlib.import_module(f"{_PACKAGE}.{each}") for each in (old, new))
        setattr(before, name, getattr(after, name))
    for old, new in _MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
