"""A check of any gate against what it should do to a dense array."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

import numpy as np
import pywt
import torch

from .axes.axis import Axis
from .axes.layout import Layout, as_layout, axis_sizes, named_axes
from .backend.arrays import Array, from_numpy, to_numpy
from .backend.inputs import as_tensor
from .common.arguments import real
from .common.errors import AccuracyWarning, InputError, LimitError
from .common.settings import check_limit
from .gates.gate import Circuit, Gate, as_gate, is_repeatable
from .gates.values import is_trainable
from .runtime.entry import compile
from .runtime.program import Program, program_tensors
from .trains.state import State

__all__ = ["check_gate"]

Reference = Callable[[Array], Array]
_ROUNDING = 1e-14  # the relative error of a dense result


def check_gate(gate: Gate, layout: Layout | Axis, reference: Any, tol: float = 1e-10) -> None:
    """Check that `gate` does on `layout` what `reference` does.

    Within a relative error of `tol`:

    - the gate matches on real and complex input, as a `State` and dense, optimised and not;
    - unless the reference adds a constant, `to_mpo()` and `adjoint()` match its matrix;
    - `inverse()`, if there is one, undoes the gate, as far as its condition allows.

    Also `eval(repr(gate))` must be an equal gate with an equal hash, unless the gate holds what
    text cannot carry: a trainable tensor, or a predicate made from a function.

    Args:
        gate: The gate to check.
        layout: The input's layout, which must be small enough for the gate's dense matrix.
        reference: A function from a NumPy array to the expected array, or the matrix for flattened
            arrays. Where the result should be zero, it must give exact zeros, not rounding error.
        tol: The relative error allowed.

    Raises:
        AssertionError: If a check fails. The message names the worst entry.

    Example:
        >>> qtt.testing.check_gate(qtt.Flip("x"), qtt.Axis("x", 11), np.flip)
    """
    gate, layout = as_gate(gate, "check_gate: gate"), as_layout(layout, "check_gate")
    if (tol := real(tol, "check_gate: tol")) <= 0:
        raise InputError(f"check_gate: tol is a relative error and must be positive, got {tol}")
    flat, axes = gate._flatten_(named_axes(layout))
    shape = tuple(axis.size for axis in axes.values())
    entries = math.prod(shape) * math.prod(layout.shape)
    check_limit("dense_limit", entries, "check_gate: the matrix has {} entries", "Use smaller axes")
    expected, parts = _as_function(reference, layout.shape, shape), Circuit(*flat)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the true error is measured instead
        programs = {"optimised": compile(gate, layout)}
        programs["unoptimised"] = compile(gate, layout, optimize=False)
        for name, program in programs.items():
            _check_values(program, expected, tol, f"{gate._label_()}, {name},")
        if not expected(np.zeros(layout.shape)).any():
            matrix = _matrix(expected, layout.shape)
            for name, program in programs.items():
                _check_linear(program, matrix, tol, f"{gate._label_()}, {name}:")
        _check_inverse(gate, programs["optimised"], parts._support_().rebases, tol)
    trainable = any(map(is_trainable, program_tensors(programs["unoptimised"]).values()))
    if is_repeatable(parts) and not trainable:
        _check_repr(gate)


def _as_function(reference: Any, before: tuple[int, ...], after: tuple[int, ...]) -> Reference:
    if callable(reference):
        what = "check_gate: the reference's result"
        return lambda array: to_numpy(as_tensor(reference(array.copy()), what))
    matrix = to_numpy(as_tensor(reference, "check_gate: reference"))
    if matrix.shape != (shape := (math.prod(after), math.prod(before))):
        raise AssertionError(f"the gate's matrix has shape {shape}, the reference {matrix.shape}")
    return lambda array: (matrix @ array.ravel()).reshape(after)


def _matrix(function: Reference, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    return np.stack([function(np.eye(1, size, k).reshape(shape)).ravel() for k in range(size)], 1)


def _samples(shape: tuple[int, ...]) -> dict[str, Array]:
    first, second, third = np.random.default_rng(0).standard_normal((3, *shape))
    return {"real": np.asarray(first), "complex": np.asarray(second + 1j * third)}


def _through(program: Program, array: Array, tol: float) -> State:
    """The result for `array` as a state, with truncation taking only a small part of `tol`."""
    result: State = program(State.from_dense(array, program.in_layout, tol=0), tol=tol / 100)
    return result


def _compare(found: torch.Tensor, expected: Array, tol: float, what: str) -> None:
    actual = to_numpy(found)
    if actual.shape != expected.shape:
        raise AssertionError(f"{what} has shape {actual.shape}, expected {expected.shape}")
    # Inputs are of order 1, which is the scale left when the result should be zero.
    scale = np.abs(expected).max() or 1.0
    difference = np.abs(actual - expected) / scale
    error = np.linalg.norm(difference) / (np.linalg.norm(expected / scale) or 1.0)
    if not error <= tol:
        worst = tuple(map(int, np.unravel_index(difference.argmax(), difference.shape)))
        raise AssertionError(
            f"{what} is off by a relative error of {error:.1e}, above tol={tol:g}. "
            f"At index {worst} it is {actual[worst]:.12g}, expected {expected[worst]:.12g}."
        )


@contextmanager
def _attempt(what: str) -> Iterator[None]:
    """Report any error in the block as a failed check."""
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{what} raised {type(error).__name__}: {error}") from error


def _check_values(program: Program, function: Reference, tol: float, what: str) -> None:
    for kind, array in _samples(program.in_layout.shape).items():
        expected, state = function(array), _through(program, array, tol)
        _compare(state.to_dense(), expected, tol, f"{what} on a {kind} State")
        _compare(program(from_numpy(array)), expected, tol, f"{what} on a {kind} dense tensor")


def _check_linear(program: Program, matrix: Array, tol: float, what: str) -> None:
    with _attempt(f"{what} the reference is linear, but to_mpo() or adjoint()"):
        mpo, adjoint = program.to_mpo(), program.adjoint()
    _compare(mpo.to_dense(), matrix, tol, f"{what} to_mpo()")
    function = _as_function(matrix.conj().T, program.out_layout.shape, program.in_layout.shape)
    _check_values(adjoint, function, tol, f"{what} adjoint()")


def _check_inverse(gate: Gate, program: Program, reorders: bool, tol: float) -> None:
    what, layout = f"{gate._label_()}: inverse()", program.in_layout
    with _attempt(what):
        try:
            # Compiled apart, since together the two might be cancelled without being run.
            back = compile(gate.inverse(), program.out_layout, layout if reorders else None)
        except (InputError, LimitError) as error:
            if "has no inverse" in str(error) or "to invert" in str(error):
                return
            raise
    if (sizes := list(axis_sizes(back.out_layout).items())) != list(axis_sizes(layout).items()):
        raise AssertionError(f"{what} leaves the axes {dict(sizes)}, expected {axis_sizes(layout)}")
    for kind, array in _samples(layout.shape).items():
        image = program(from_numpy(array))
        # An ill-conditioned inverse magnifies the rounding error in its input, however exact it is.
        rounding = (
            _ROUNDING
            * float(image.norm())
            * _gain(back, image.shape)
            / math.hypot(*abs(array).flat)
        )
        _compare(back(image), array, tol + rounding, f"{what} after the gate, on {kind} input,")


def _gain(program: Program, shape: tuple[int, ...]) -> float:
    """How much it magnifies noise."""
    noise = from_numpy(np.asarray(np.random.default_rng(1).standard_normal(shape)))
    return float(program(noise).norm() / noise.norm())


def _classes(value: Any) -> list[type]:
    """The classes of a gate and of the gates that it holds."""
    if isinstance(value, Gate):
        return [*_classes(list(value._arguments_().values())), type(value)]
    held = value if isinstance(value, list | tuple) else ()
    return list({cls: 0 for item in held for cls in _classes(item)})


def _check_repr(gate: Gate) -> None:
    package, text = sys.modules[__name__.rpartition(".")[0]], repr(gate)
    classes = [cls for cls in _classes(gate) if not cls.__module__.startswith("qttcompile.")]
    names = {name: getattr(package, name) for name in package.__all__}
    names.update(Fraction=Fraction, pywt=pywt)
    for cls in classes:
        names.update(getattr(sys.modules.get(cls.__module__), "__dict__", {}))
        text = text.replace(cls.__qualname__, cls.__name__)  # a dataclass prints its whole path
    names.update({cls.__name__: cls for cls in classes})
    what = f"eval of the repr {text:.200}"
    with _attempt(what):
        twin = eval(text, names)
    with _attempt(f"comparing the gate with {what}"):
        equal = bool(twin == gate)
    if not equal:
        raise AssertionError(f"{what} does not equal the gate. Let repr show every argument.")
    try:
        hashes = hash(gate), hash(twin)
    except TypeError:  # a mutable dataclass has no hash, and needs none
        return
    if hashes[0] != hashes[1]:
        raise AssertionError(f"{what} equals the gate but has another hash")
