"""Whole jobs beside the peers. Our time includes compiling, from cold caches."""

import math
from argparse import Namespace
from functools import partial

import torch
from torch import Tensor

import qttcompile as qtt

from . import exact, peers, qubits, states, workloads
from .contest import Case, Contest, Entry
from .peers import Request
from .results import Results, Row, Table
from .timing import clear_caches, timed
from .workloads import compile_for

_TOL, _DT = 1e-7, 0.05
_DOMAIN = {"x": (-10.0, 10.0)}
_CUTOFF = 15  # the wavenumber at which the kinetic phase fades; the packet ends near 9


def run(options: Namespace) -> Results:
    """The section."""
    x, count = workloads.axis(), 3 if options.quick else 30
    packet = qtt.State.from_function(lambda x: torch.exp(-((x - 1) ** 2) / 2 + 2j * x), x, _DOMAIN)
    packet = qtt.State(packet.round(_TOL).cores, x)
    rows = [
        _loop(f"Split-step Schrödinger, {count} steps", split_step(x), packet, count, options),
        _loop(f"Shift, smooth, multiply, {count} steps", advection(x), packet, count, options),
        *qubits.rows(options),
    ]
    shown = ("job", "ours, ms", "fastest peer", "its ms", "speed-up")
    return [
        Table([{name: row.get(name) for name in shown} for row in rows]),
        Table(rows, f"With errors and ranks. {peers.note()}"),
    ]


def split_step(x: qtt.Axis) -> list[qtt.Gate]:
    """One step of a particle in a harmonic trap."""
    low, high = _DOMAIN["x"]

    def kinetic(index: Tensor) -> Tensor:
        k = 2 * math.pi / (high - low) * (index - x.size * (index >= x.size // 2)).double()
        return torch.exp(-0.5j * _DT * k**2 - (k / _CUTOFF) ** 16)

    spectral = qtt.compile(qtt.Fourier("x"), x).out_layout
    trap = qtt.State.from_function(lambda x: torch.exp(-0.25j * _DT * x**2), x, _DOMAIN)
    phase = qtt.State.from_function(kinetic, spectral, pivots=[(0,), (x.size - 1,)])
    half, forward = qtt.Multiply(trap), qtt.Fourier("x")
    return [half, forward, qtt.Multiply(phase), forward.inverse(), half]


def advection(x: qtt.Axis) -> list[qtt.Gate]:
    """One step that moves, smooths and modulates."""
    factor = 1 + 0.05 * qtt.State.cos(x, 0.5, domain=_DOMAIN)
    smooth = qtt.Convolve("x", [0.25, 0.5, 0.25], "circular", dilation=x.size >> 9)
    return [qtt.Shift("x", x.size // 300), smooth, qtt.Multiply(factor)]


def _loop(
    name: str, gates: list[qtt.Gate], start: qtt.State, count: int, options: Namespace
) -> Row:
    given = start.to(options.device)

    def job(**hints: int) -> qtt.State:
        program = compile_for(options.device, qtt.Circuit(*gates), start.layout, **hints)
        state = given
        for _ in range(count):
            state = program(state, _TOL)
        return state

    operators, layout = [], start.layout
    for gate in gates:
        program = qtt.compile(gate, layout)
        operators.append([core.astype(complex) for core in states.arrays(program.to_mpo())])
        layout = program.out_layout
    truth, steps, share = states.arrays(start), [], _TOL / len(gates) ** 0.5
    for cores in operators * count:
        whole = exact.product(cores, truth)
        truth = exact.rounded(whole, _TOL / 1e4)
        steps.append((cores, Request(share, None, exact.rank(exact.rounded(whole, share)))))
    truth = exact.canonical(truth)
    seconds, result = timed(partial(job, runs=count), options, clear_caches)
    found = states.arrays(result)
    ours = Entry("qttcompile", seconds, exact.error(found, truth), exact.rank(found))
    case = Case({"job": name}, states.arrays(start), truth, steps[-1][1], count * _TOL, 0.0, ours)
    row = case.row(Contest(options).fastest(case, steps))
    return row | {"without `runs`, ms": 1e3 * timed(job, options, clear_caches)[0]}
