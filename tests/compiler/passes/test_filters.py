import qttcompile as qtt


def test_a_wide_factor_stays_between_its_transforms():
    x = qtt.Axis("x", 2**30)
    spectral = qtt.compile(qtt.Fourier("x"), x).out_layout
    wide = qtt.Multiply(qtt.State.cos(spectral.axes[0], 1e-3))
    program = qtt.compile(qtt.Circuit(qtt.Fourier("x"), wide, qtt.Fourier("x").inverse()), x)
    assert "filters:  no change" in str(program.report)
