"""A whole DMFT loop beside one cold solve, and the cost of a table against its length."""

import tempfile
from pathlib import Path

import numpy as np
from tools import SMALL, row, timed

import impurity_im as im

TOL = 5e-2 if SMALL else 1e-3
MODELS = {
    "U = 1, β = 10": (im.anderson(1.0), {"beta": 10.0}),
    "U = 2, β = 20": (im.anderson(2.0), {"beta": 20.0}),
    "U = 2, T = 0": (im.anderson(2.0), {"beta": np.inf}),
    "U = 2, T = 0, 0.8 electrons": (im.anderson(2.0), {"beta": np.inf, "filling": 0.8}),
}


def compare(channel, options):
    whole, loop = timed(
        lambda: im.dmft.run(im.dmft.BetheLattice(), channel, tol=TOL, progress=False, **options), 1
    )
    bath = im.TabulatedBath(loop.omega, loop.spectral_density[:, 0], beta=options["beta"])
    atom = im.HamiltonianChannel(channel.hamiltonian - loop.mu * (im.n(0) + im.n(1)))
    cold, _ = timed(lambda: im.Solver(atom, bath, tol=TOL).greens_function(), 1)
    return loop.greens_function.builder, loop.iterations, whole, cold, whole / cold


for beta in (10, np.inf):  # loads the kernels
    im.Solver(im.anderson(1), im.SemicircularBath(1, beta=beta), tol=0.05).greens_function()
row("Model", "Builder", "Iterations", "Seconds", "One cold solve", "Ratio")
for name, model in MODELS.items():
    row(name, *compare(*model))

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "delta.dat")
    for points in (10**3, 10**4) if SMALL else (10**4, 10**6):
        omega = np.linspace(-2, 2, points)
        np.savetxt(path, np.column_stack([omega, np.sqrt(np.maximum(1 - omega**2, 0)) / 2 / np.pi]))
        seconds, _ = timed(
            lambda: im.BalancedBuilder(1e-5).build(
                im.read_hybridization(path, convention="density", beta=20)
            ),
            patience=30,
        )
        print(f"A table of {points} points is read and fitted in {seconds:.2f} s.")
