"""Draws readme.png: the solution of the README's equation, and two zooms into its left end."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qttcompile as qtt

BLUE, ORANGE = "#1f5fa8", "#e8590c"
WIDTH, WAVENUMBER = 1e-9, 6 * np.pi

x, h = qtt.Axis("x", 2**40), 1 / (2**40 + 1)
second = qtt.Derivative("x", order=2, spacing=h, boundary="zero")
source = qtt.State.cos(x, WAVENUMBER, domain={"x": (h, 1)})
u = qtt.linalg.solve(qtt.Circuit() - WIDTH**2 * second, source)


def closed_form(t):
    layers = np.exp(-t / WIDTH) + np.exp((t - 1) / WIDTH)
    return (np.cos(WAVENUMBER * t) - layers) / (1 + (WIDTH * WAVENUMBER) ** 2)


figure = Figure(figsize=(9, 2.3), dpi=100, layout="constrained")
panels = figure.subplots(1, 3, sharey=True, width_ratios=(1.4, 1, 1))
titles = ("All $2^{40}$ points", "The first $2^{17}$", "The first $2^{13}$")
for panel, count, title in zip(panels, (2**40, 2**17, 2**13), titles):
    points = np.append(np.arange(0, count, count // 512), count - 1)
    t, values = (points + 1) * h, u.at(points).numpy()
    assert np.allclose(values, closed_form(t), rtol=0, atol=1e-6)
    panel.plot(t, values, color=BLUE, lw=2.5, label="qttcompile")
    panel.plot(t[::16], closed_form(t[::16]), "o", ms=3.5, color=ORANGE, label="closed form")
    panel.set(title=title, xlabel="x", yticks=(-1, 0, 1))
    panel.spines[["top", "right"]].set_visible(False)
panels[0].set_ylabel("u")
panels[-1].legend(loc="lower right", frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), metadata={"Software": None})
