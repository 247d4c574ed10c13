import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close
from tests.training import parameter

X, Y = qtt.Axis("x", 16), qtt.Axis("y", 6)


@pytest.mark.parametrize("layout", [qtt.Layout.serial, qtt.Layout.interleaved, qtt.Layout.fused])
@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize(
    ("shape", "make"),
    [
        ((1,), lambda w: qtt.Convolve("x", w)),
        ((40,), lambda w: qtt.Convolve("y", w, "valid", stride=4)),
        ((3, 2), lambda w: qtt.Convolve(["y", "x"], w, "same")),
        ((4,), lambda w: qtt.Wavelet("x", w)),
        ((4, 4), lambda w: qtt.Matrix([X[3], X[0]], w)),
    ],
)
def test_trained_weights_act_as_constants_do(rng, layout, scale, shape, make):
    where, values = layout(X, Y), scale * rng.normal(size=shape)
    state = qtt.State.from_dense(rng.normal(size=(16, 6)), where)
    with torch.no_grad():
        found, wanted = (qtt.compile(make(w), where)(state) for w in (parameter(values), values))
    assert_close(found / scale, (wanted / scale).to_dense(), 1e-9)
