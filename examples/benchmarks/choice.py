"""Seconds for G in equilibrium, by the balanced and by the natural builder."""

import warnings

import numpy as np
from tools import SMALL, row, timed

import impurity_im as im

MODELS = {
    "One orbital, U = 2": (im.anderson(2.0, -0.8), 1e-3),
    "One orbital, U = 0.8": (im.anderson(0.8, -0.2), 1e-3),
    "Two orbitals, U = 1": (im.kanamori(2, 1.0, 0.15, -0.6), 1e-2),
}
LIMIT = 1 if SMALL else 6  # seconds

warnings.simplefilter("ignore", im.AccuracyWarning)
row("Model", "`tol`", "β × rate", "Balanced", "Natural")
for name, (channel, tol) in MODELS.items():
    for beta in [2.0] if SMALL else [2.0, 10.0, 50.0, 200.0, np.inf]:
        bath, cells = im.LorentzianBath(0.4, 1.5, beta=beta), []
        for builder in ("balanced", "natural"):
            im.Solver(im.anderson(0.1), bath, builder=builder, tol=0.1).greens_function()
            solver = im.Solver(channel, bath, builder=builder, tol=tol, max_time=LIMIT)
            seconds, greens = timed(solver.greens_function, repeats=1)
            cells.append(seconds if greens.error <= tol else f"error {greens.error:.0e} at {LIMIT}")
        row(name, tol, beta * greens.steady_state.rate, *cells)
