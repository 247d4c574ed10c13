import math

import opt_einsum
import pytest
import torch

import qttcompile as qtt
from qttcompile.compiler import cost


def price(sites, operator_rank, state_rank, active=None):
    passive = [active is not None and k not in active for k in range(sites)]
    return cost.COMPILED_MODEL.product(
        [(operator_rank, 2, 2, operator_rank)] * sites, passive, state_rank
    )


def test_the_price_is_linear_in_the_sites_and_cubic_in_a_high_rank():
    assert price(2000, 3, 16) / price(200, 3, 16) == pytest.approx(10, rel=0.1)
    assert price(200, 3, 1024) / price(200, 3, 512) == pytest.approx(8, rel=0.1)
    assert price(40, 2, 32) < price(40, 4, 32) < price(40, 8, 32)


def test_sites_outside_an_operators_own_cost_nothing():
    assert price(1000, 2, 8, {500, 501}) == price(100, 2, 8, {50, 51}) < price(100, 2, 8, {5, 51})


def test_the_sweeps_order_of_contraction_is_about_the_best_there_is():
    sizes = dict(zip("aboipqrsn", (8, 8, 2, 2, 64, 64, 72, 72, 88)))
    priced = sum(math.prod(sizes[index] for index in each) for each in cost.contractions())
    best = 0
    for equation, _ in cost._SWEEP:
        shapes = [[sizes[index] for index in term] for term in equation.split("->")[0].split(",")]
        best += opt_einsum.contract_path(equation, *shapes, shapes=True, optimize="optimal")[
            1
        ].opt_cost
    assert int(best) / 2 <= priced <= 1.1 * int(best) / 2  # opt_einsum counts additions too


def test_a_circuit_is_priced_for_the_engine_that_will_run_it(both_paths):
    gates = qtt.Circuit(*[qtt.Convolve("x", [1, 2, k], "circular") for k in range(3, 6)])
    here = qtt.compile(gates, qtt.Axis("x", 2**30), state_rank=4).report
    with torch.device("meta"):
        elsewhere = qtt.compile(gates, qtt.Axis("x", 2**30), state_rank=4).report
    assert (elsewhere._costs[1] > 5 * here._costs[1]) == qtt.settings.native
