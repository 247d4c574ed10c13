import pytest
import torch

from qttcompile.tt.apply.policy import Policy
from qttcompile.tt.budget import Truncation


@pytest.mark.parametrize("sites", [1, 30, 1000])
def test_the_shares_of_tol_add_up_to_less_than_it(sites):
    policy = Policy(Truncation(1e-6), torch.float64, sites)
    spent = policy.allowed * (sites - 1) + policy.final_tol(0.0) ** 2
    assert 0.8e-6 < policy.error(spent, 0.0, 0.0, False).total() < 1e-6


def test_a_cap_is_blamed_only_where_a_tol_was_missed_for_it():
    policy, fixed = (Policy(Truncation(tol, 4), torch.float64, 30) for tol in (1e-6, 0.0))
    assert policy.error(0.0, 1e-10, 0.0, False).capped
    assert not policy.error(0.0, 1e-14, 0.0, False).capped
    assert not fixed.error(0.0, 1e-2, 0.0, True).capped
