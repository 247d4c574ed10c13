"""The demo: `python -m qttcompile` runs two circuits, solves an equation, and checks them."""

import argparse
import cmath
import random
import sys
import time
from collections.abc import Sequence

import numpy as np
import pywt
import scipy.signal

from . import (
    Axis,
    Circuit,
    Convolve,
    Derivative,
    Layout,
    Program,
    Shift,
    State,
    Wavelet,
    compile,
    linalg,
)

_ALLOWED = 1e-8  # relative error in each check; the programs run at their default tol of 1e-10
_BLUR, _SHIFT, _LEVELS = (0.25, 0.5, 0.25), 12345, 20
_DETAILS = (1, 7, 14, 20)  # the levels that are checked
# One wave in each band checked. With so few bits, a frequency times an index is exact in float64.
_FREQUENCIES = [4 / 2**level for level in _DETAILS] + [1 / 2**_LEVELS]
_SAMPLES = 200


def _say(text: object = "") -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "ascii"
    print(str(text).encode(encoding, "replace").decode(encoding), flush=True)


def _timed(circuit: Circuit, state: State) -> tuple[Program, State, str]:
    start = time.perf_counter()
    program = compile(circuit, state.layout)
    compiled = time.perf_counter()
    result = program(state)
    times = f"{1e3 * (compiled - start):.0f} ms to compile, "
    times += f"{1e3 * (time.perf_counter() - compiled):.0f} ms to run"
    return program, result, times


def _check(what: str, found: object, expected: object) -> bool:
    actual, wanted = np.asarray(found), np.asarray(expected)
    error = float(np.linalg.norm(actual - wanted) / np.linalg.norm(wanted))
    return _verdict(what, "relative error", error)


def _verdict(what: str, measure: str, error: float) -> bool:
    passed = error <= _ALLOWED
    _say(f"{what:>24}:  {measure} {error:.1e}  {'ok' if passed else 'FAILED'}")
    return passed


def photograph() -> tuple[Circuit, State]:
    """The first circuit and its input."""
    circuit = Circuit(
        Convolve(("x", "y"), np.outer(_BLUR, _BLUR), mode="same"),
        Shift("y", 37),
        Wavelet(("x", "y"), "db2", levels=3),
    )
    layout = Layout.interleaved(Axis("x", 512), Axis("y", 512))
    return circuit, State.from_dense(pywt.data.camera(), layout)


def _photograph() -> bool:
    _say("1. Blur, shift and wavelet-transform a 512 x 512 photograph\n")
    image, kernel, (circuit, state) = pywt.data.camera(), np.outer(_BLUR, _BLUR), photograph()
    _, result, times = _timed(circuit, state)
    found = result.to_dense().numpy()

    moved = np.roll(scipy.signal.convolve(image, kernel, mode="same", method="direct"), 37, axis=1)
    approximation, *details = pywt.wavedec2(moved, "db2", mode="periodization", level=3)
    expected = np.empty_like(moved)
    expected[::8, ::8] = approximation
    for gap, bands in zip((4, 2, 1), details):
        for (row, column), band in zip([(gap, 0), (0, gap), (gap, gap)], bands):
            expected[row :: 2 * gap, column :: 2 * gap] = band

    _say(f"{circuit}\n")
    _say(f"{'Time':>24}:  {times}")
    _say(f"{'Rank of the result':>24}:  {max(result.ranks)} (a photograph does not compress)")
    return _check("SciPy and PyWavelets", found, expected)


def _coefficient(level: int, detail: bool, position: int) -> float:
    """One wavelet coefficient in closed form: each filter only scales and delays each wave."""
    wavelet, total = pywt.Wavelet("db4"), 0.0
    filters = [wavelet.dec_lo] * (level - 1) + [wavelet.dec_hi if detail else wavelet.dec_lo]
    for frequency in _FREQUENCIES:
        wave = cmath.exp(1j * frequency * (position * 2**level - _SHIFT))
        wave *= _response(_BLUR, frequency)
        for k, taps in enumerate(filters):
            wave *= _response(taps, frequency * 2**k)
        total += wave.imag
    return total


def _response(taps: Sequence[float], frequency: float) -> complex:
    return sum(c * cmath.exp(1j * frequency * (len(taps) // 2 - m)) for m, c in enumerate(taps))


def waves() -> tuple[Circuit, State]:
    """The second circuit and its input."""
    first, *others = (State.sin(Axis("x", 2**40), frequency) for frequency in _FREQUENCIES)
    circuit = Circuit(
        Convolve("x", _BLUR, mode="circular"), Shift("x", _SHIFT), Wavelet("x", "db4", _LEVELS)
    )
    return circuit, sum(others, first)


def _trillion() -> bool:
    _say(f"2. Blur, shift and wavelet-transform {len(_FREQUENCIES)} sine waves on 2^40 points\n")
    circuit, state = waves()
    (x,) = state.layout.axes
    program, result, times = _timed(circuit, state)
    held = [*state.cores, *result.cores, *program.buffers()]
    _say(f"{circuit}\n\n{program.report}\n")
    _say(f"{'Time':>24}:  {times}")
    _say(f"{'Memory':>24}:  {sum(t.nbytes for t in held) / 2**20:.2f} MiB: input, program, result")
    _say(f"{'One dense array':>24}:  {x.size * state.dtype.itemsize / 2**40:g} TiB")

    _say(f"\nAgainst the filters' frequency responses, at {_SAMPLES} random points of each band:")
    generator, passed = random.Random(0), []
    for level, detail in [*[(level, True) for level in _DETAILS], (_LEVELS, False)]:
        # The waves are not periodic, so the closed form holds only away from the ends.
        margin, size = (16 * 2**_LEVELS) >> level, x.size >> level
        positions = [generator.randrange(margin, size - margin) for _ in range(_SAMPLES)]
        found = result.at([(k * 2**level + detail * 2 ** (level - 1),) for k in positions])
        expected = [_coefficient(level, detail, k) for k in positions]
        name = f"Level {level} {'detail' if detail else 'approximation'}"
        passed.append(_check(name, found.numpy(), expected))
    return all(passed)


def _equation() -> bool:
    _say("3. Solve u - u'' = 1 on 2^40 points of (0, 1), with u = 0 at both ends\n")
    x = Axis("x", 2**40)
    spacing, start = 1 / (x.size + 1), time.perf_counter()
    operator = Circuit() - Derivative("x", order=2, spacing=spacing, boundary="zero")
    solution = linalg.solve(operator, State.full(x, 1.0))
    _say(f"{'Time':>24}:  {1e3 * (time.perf_counter() - start):.0f} ms")
    _say(f"{'Rank of the solution':>24}:  {max(solution.ranks)}")
    points = np.array(random.Random(0).sample(range(x.size), _SAMPLES))
    expected = 1 - np.cosh((points + 1) * spacing - 0.5) / np.cosh(0.5)
    worst = float(np.abs(solution.at(points).numpy() - expected).max() / expected.max())
    return _verdict("The closed form", "largest error", worst)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the demo, and return the exit status."""
    argparse.ArgumentParser(
        prog="python -m qttcompile",
        description="Run a circuit on a photograph and another on 2^40 points, solve an "
        "equation, and check each against an independent answer. "
        "The exit status is 1 if a check fails.",
    ).parse_args(arguments)
    passed = []
    for part in (_photograph, _trillion, _equation):
        passed.append(part())
        _say()
    _say("All checks passed." if all(passed) else f"FAILED: an error is above {_ALLOWED:g}.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
