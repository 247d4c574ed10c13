import pytest
import torch

import qttcompile as qtt
from qttcompile.autodiff.first_order import first_order
from tests.training import parameter


def cube(w):
    return first_order(w, "here") ** 3


def test_only_a_second_derivative_warns():
    w = parameter(2.0)
    (slope,) = torch.autograd.grad(cube(w), w, create_graph=True)
    assert slope == torch.func.grad(cube)(w) == 12
    with pytest.warns(qtt.AccuracyWarning, match="second derivative here"):
        slope.backward()
    with pytest.warns(qtt.AccuracyWarning, match="second derivative here"):
        torch.func.hessian(cube)(w)
