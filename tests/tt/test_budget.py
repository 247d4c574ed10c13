import math

import pytest
import torch

from qttcompile.tt.budget import Budget, Truncation
from qttcompile.tt.error import Error
from qttcompile.tt.train import Train


def constant(value, error=0.0):
    return Train([torch.full((1, 2, 1), value, dtype=torch.float64)], Error(error))


def test_an_operation_that_shrinks_the_state_magnifies_earlier_errors():
    result = Budget(Truncation(1e-9)).carry(constant(1e-3, 1e-7), constant(1, 1e-9), lambda: 1.0)
    assert result.error.total() == 1e-7
    assert result.inherited.settled().total() == pytest.approx(2e-6)


def test_an_error_outlives_a_result_of_zero():
    budget = Budget(Truncation(1e-9))
    zero = budget.carry(constant(0), constant(1, 1e-9))
    assert zero.inherited.settled().total() == 1
    later = budget.with_inherited(constant(10), budget.absolute_error(zero))
    assert later.inherited.settled().total() == pytest.approx(1e-10, rel=1e-5, abs=0)


def test_at_fixed_ranks_errors_add_up_without_a_norm():
    ghost = Train([torch.empty(1, 2, 1, device="meta")], Error(3e-3), Error(4e-3))
    result = Budget(Truncation(0.0, 8)).carry(Train(ghost.form), ghost, lambda: math.nan)
    assert result.inherited.settled().total() == pytest.approx(5e-3)
