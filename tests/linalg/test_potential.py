import pytest

import qttcompile as qtt

R, H = qtt.Axis("r", 2**23), 120 / (2**23 + 1)


def hydrogen(cap):
    """The radial equation for l = 1, whose least level is -1/8."""
    well = qtt.State.from_function(lambda r: (1 / r**2 - 1 / r).clamp(max=cap), R, {"r": (H, 120)})
    return qtt.Multiply(well) - 0.5 * qtt.Derivative("r", 2, H, boundary="zero")


def test_a_singularity_that_hides_the_well_gives_a_warning():
    with pytest.warns(qtt.AccuracyWarning, match="potential's own error"):
        qtt.linalg.eigsh(hydrogen(1e300), R, tol=1e-6)


def test_clamping_it_is_a_cure():
    values, _ = qtt.linalg.eigsh(hydrogen(1e3), R, tol=1e-5)
    assert float(values[0]) == pytest.approx(-0.125, rel=1e-5)
