"""The Hubbard model's quench from U = 0 to 3.3: its cost against tol, and against its length."""

import time

import numpy as np
from tools import SMALL, allocated, row

import impurity_im as im

start = im.dmft.run(im.dmft.BetheLattice(2.0), im.anderson(0.0), beta=20.0, progress=False)


def quench(end, tol):
    return im.dmft.quench(start, im.anderson(3.3), np.linspace(0, end, 81), tol=tol)


quench(0.1, 0.1)  # compiles
row("Last time", "tol", "error", "Amplitudes", "CPU seconds", "MB", "Drift", "Last ⟨n↑n↓⟩")
for end, tol in (
    [(1, 1e-1)] if SMALL else [(8, 1e-2), (8, 1e-3), (8, 3e-4), (10, 1e-3), (100, 1e-3)]
):
    began = time.process_time()
    result = quench(end, tol)
    seconds, double = time.process_time() - began, result.expect(im.n(0) * im.n(1))[-1]
    size = result.settings["amplitudes"], seconds, allocated(lambda: quench(end, tol))  # noqa: B023
    row(end, tol, result.error, *size, np.ptp(result.total_energy), f"{double:.4f}")
