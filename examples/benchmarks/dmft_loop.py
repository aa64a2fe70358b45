"""A whole DMFT loop beside one cold solve, and the cost of a table against its length."""

import tempfile
from pathlib import Path

import numpy as np
from tools import SMALL, timed

import impurity_im as im

channel, tol = im.anderson(2.0), 5e-2 if SMALL else 1e-3
im.Solver(channel, im.SemicircularBath(1, beta=20), tol=tol).greens_function()  # loads the kernels
whole, loop = timed(
    lambda: im.dmft.run(im.dmft.BetheLattice(), channel, beta=20, tol=tol, progress=False),
    patience=30,
)
bath = im.TabulatedBath(loop.omega, loop.spectral_density[:, 0], beta=20)
cold, greens = timed(lambda: im.Solver(channel, bath, tol=tol).greens_function())
print(
    f"{loop.iterations} iterations take {whole:.1f} s, or {whole / cold:.1f} cold solves of "
    f"{cold:.2f} s."
)
print(f"Im G(iω₀) = {greens.matsubara(1)[0, 0, 0].imag:.4f}; CT-HYB gives −1.0527(15).")

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "delta.dat")
    for points in (10**3, 10**4) if SMALL else (10**3, 10**4, 10**5, 10**6):
        omega = np.linspace(-2, 2, points)
        np.savetxt(path, np.column_stack([omega, np.sqrt(np.maximum(1 - omega**2, 0)) / 2 / np.pi]))
        seconds, _ = timed(
            lambda: im.BalancedBuilder(1e-5).build(
                im.read_hybridization(path, convention="density", beta=20)
            ),
            patience=30,
        )
        print(f"A table of {points} points is read and fitted in {seconds:.2f} s.")
