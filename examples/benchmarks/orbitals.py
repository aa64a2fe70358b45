"""Steady states of one to three orbitals, and the size of four and five, which is counted.

Each runs in a process of its own, so that the memory is its own. With --ct-hyb, it compares two
orbitals with CT-HYB instead.
"""

import multiprocessing
import sys

import numpy as np
from tools import SMALL, resident, row, timed

import impurity_im as im
from impurity_im import n

BATH = im.SemicircularBath(1.0, beta=10.0)
CT_HYB = [-1.2793, -0.7777, -0.5453, -0.415]  # Im G(iω_n), each ± 0.0002


def model(orbitals):
    return im.kanamori(orbitals, 0.8, 0.15, density_density=True)


def steady(orbitals, tol):
    im.Solver(model(1), BATH, builder=im.BalancedBuilder(1e-7)).quench(
        (1, 0), [0.1]
    )  # loads the kernels
    solver = im.Solver(model(orbitals), BATH, builder="balanced", tol=tol, max_memory=7.5e9)
    seconds, state = timed(solver.steady_state, repeats=1)
    row(
        orbitals,
        tol,
        state.settings["cut"],
        state.settings["amplitudes"],
        state.error,
        seconds,
        round(resident()),
    )


def against_ct_hyb():
    channel = im.kanamori(2, 1.0, 0.2, density_density=True)
    seconds, greens = timed(
        im.Solver(channel, BATH, builder="balanced", tol=2e-3).greens_function, repeats=1
    )
    pairs = ", ".join(f"{greens.steady_state.expect(n(0) * n(b)):.5f}" for b in (1, 2, 3))
    print(
        f"U = 1, J = 0.2, tol = 2e-3, in {seconds:.0f} s: ⟨n₀n_b⟩ = {pairs}; CT-HYB gives "
        "0.16625, 0.26523, 0.20788."
    )
    gap = abs(greens.matsubara(4) - 1j * np.multiply.outer(CT_HYB, np.eye(4))).max()
    print(f"At the first four Matsubara frequencies, G is within {gap:.1e} of CT-HYB.")


if __name__ == "__main__" and "--ct-hyb" in sys.argv:
    against_ct_hyb()
elif __name__ == "__main__":
    row("Orbitals", "tol", "Cut", "Amplitudes", "Error", "Seconds", "MB")
    cases = (
        [(1, 1e-2)] if SMALL else [(1, 1e-2), (1, 1e-3), (1, 1e-4), (2, 1e-2), (2, 1e-3), (3, 1e-2)]
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.starmap(steady, cases, chunksize=1)
    for orbitals in (4,) if SMALL else (4, 5):
        for cut in (1e-2, 1e-3, 1e-4):
            try:
                im.Solver(
                    model(orbitals),
                    BATH,
                    builder=im.BalancedBuilder(cut),
                    max_memory=2600 * 16**orbitals,
                ).steady_state()
            except im.MemoryLimitError as error:
                print(f"{orbitals} orbitals: {str(error).split(', but')[0]}.")
