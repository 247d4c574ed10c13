"""The names under which earlier releases pickled their objects.

A pickle holds the module of each class and function, and those that have moved are listed here. A
renamed attribute is handled by its class's `__setstate__`.
"""

import importlib
import pkgutil
import sys
import types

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
    "gates.stencils": "stencils",
    "gates.stencils.green": "stencils.green",
    "indices": "axes",
    "indices.axis": "axes.axis",
    "indices.layout": "axes.layout",
    "trains.concatenate": "trains.shaping.concatenate",
    "trains.constructors": "trains.creation.constructors",
    "trains.einsum": "trains.arithmetic.einsum",
    "trains.elementwise": "trains.arithmetic.elementwise",
    "trains.factorize": "trains.creation.factorize",
    "trains.operators": "trains.arithmetic.operators",
    "trains.products": "trains.arithmetic.products",
    "trains.protocols": "trains.adapters.protocols",
    "trains.reductions": "trains.statistics.reductions",
    "trains.search": "trains.statistics.search",
    "trains.shapes": "trains.shaping.shapes",
}
_CLASSES = {
    "gates.convolve.Derivative": "gates.derivative.Derivative",
    "trains.train.Train": "trains.wrapper.TrainWrapper",
    "tt.apply.compiled.FixedOperator": "tt.apply.fixed.FixedOperator",
}


def alias_modules() -> None:
    """Make each moved module and class importable under its old name too."""
    for old, new in _MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
    for old, new in _CLASSES.items():
        before, _, name = f"{_PACKAGE}.{old}".rpartition(".")
        module = sys.modules.setdefault(before, types.ModuleType(before))
        setattr(module, name, pkgutil.resolve_name(f"{_PACKAGE}.{new}"))
