import pytest
import torch

from qttcompile.tt.members import each_member
from qttcompile.tt.train import Train

pytest.importorskip("qttcompile.backend.native.sweeps")


def test_one_state_meets_each_member_and_what_is_tracked_goes_to_torch(monkeypatch):
    monkeypatch.setattr("qttcompile.settings.native", True)
    one, batch = Train([torch.ones(1, 2, 1)]), Train([torch.ones(3, 1, 5, 1)])
    assert each_member(lambda a, b, _: a.dims + b.dims, [one, batch]) == ([[2, 5]] * 3, (3,))
    assert each_member(print, [one, Train([torch.ones(1, 2, 1, requires_grad=True)])]) is None
