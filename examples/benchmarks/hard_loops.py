"""The CPU time of the DMFT loops, and of one solve, that are hardest for the solver, on one core.

Name some of `PARTS` to run only those.
"""

import os
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from tools import row

import impurity_im as im

SRVO3 = Path(__file__).resolve().parents[3] / "shared/reference/srvo3_hr.dat"
NEIGHBOURS = [(U, beta) for U in (3.8, 3.9, 4.0, 4.1, 4.2) for beta in (38.0, 42.0)]


def cpu(lattice, channel, **options):
    start = time.process_time()
    loop = im.dmft.run(lattice, channel, progress=False, **options)
    return loop, time.process_time() - start


def neighbours():
    """How evenly like loops cost: SrVO3 with density terms, at tol = 1e-2."""
    lattice, times = im.dmft.read_wannier90(SRVO3), []
    row("U", "β", "Iterations", "Seconds")
    for U, beta in NEIGHBOURS:
        channel = im.kanamori(3, U, 0.6, 0, density_density=True)
        loop, seconds = cpu(lattice, channel, beta=beta, filling=1, tol=1e-2)
        row(U, beta, loop.iterations, seconds)
        times.append(seconds)
    print(f"The slowest takes {max(times) / min(times):.2f} times the fastest.")


def hund():
    """The Bethe lattice's Hund's metal, on the imaginary axis."""
    row("`tol`", "Iterations", "Im Σ at ω₀", "At ω₁", "At ω₂", "Seconds")
    lattice, channel = im.dmft.BetheLattice(2.0), im.kanamori(3, 8, 4 / 3, 0)
    for tol in (1e-2, 4e-3):
        loop, seconds = cpu(lattice, channel, beta=50, filling=1.6, tol=tol, axis="imaginary")
        sigma = loop.greens_function.self_energy(1j * np.pi / 50 * np.array([1, 3, 5]))
        row(tol, loop.iterations, *sigma[:, 0, 0].imag, seconds)


def mott():
    """One orbital near the Mott transition, and with order, at tol = 2e-3."""
    row("Model", "Iterations", "Seconds")
    for name, U, options in [
        ("The metal at U = 2.48, β = 100", 2.48, {"beta": 100}),
        ("The Néel state at U = 2, β = 20", 2.0, {"beta": 20, "order": "neel"}),
        ("The Néel state at U = 5, β = 60", 5.0, {"beta": 60, "order": "neel"}),
    ]:
        loop, seconds = cpu(im.dmft.BetheLattice(1.0), im.anderson(U), tol=2e-3, **options)
        row(name, loop.iterations, seconds)


def spin_orbit():
    """A t2g metal at T = 0 and tol = 5e-3, without the coupling and with it."""
    row("λ", "`error`", "Seconds")
    omega, density = np.loadtxt(SRVO3.with_name("t2g_bath.dat")).T[:2]
    bath, atom = im.TabulatedBath(omega, density, beta=np.inf), im.kanamori(3, 3.2, 0.5, -0.75)
    im.Solver(atom, bath, tol=5e-2).greens_function()  # which loads the compiled loops
    for strength in (0.0, 0.3):
        coupling, start = im.spin_orbit(["yz", "xz", "xy"], strength), time.process_time()
        channel = im.HamiltonianChannel(atom.hamiltonian + coupling)
        greens = im.Solver(channel, bath, tol=5e-3).greens_function()
        row(strength, greens.error, time.process_time() - start)


def ligands():
    """A doped CuO2 plane with U on its d orbital, beside one band, at tol = 1e-2.

    With U = 3 and 0.89 electrons, the band has about the plane's Z at each temperature. Beside
    ligands a loop takes the natural builder, so the band is also timed with that.
    """
    pd, pp, below = 0.6, 0.2, -1.5
    forward = {
        (0, 0): np.array([[0, pd, -pd], [pd, below, -pp], [-pd, -pp, below]]),
        (1, 0): np.array([[0, 0, 0], [-pd, 0, pp], [0, 0, 0]]),
        (0, 1): np.array([[0, 0, 0], [0, 0, 0], [pd, pp, 0]]),
        (1, -1): np.array([[0, 0, 0], [0, 0, -pp], [0, 0, 0]]),
    }
    plane = im.dmft.TightBindingLattice(forward | {(-x, -y): t.T for (x, y), t in forward.items()})
    square = im.dmft.TightBindingLattice(dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], -0.25))
    shell = im.dmft.Shell([0], im.anderson(3.0, 0.0), double_counting="fll")
    cpu(plane, [shell], beta=10.0, filling=4.85, tol=0.1)  # which loads the compiled loops
    models = (
        (plane, [shell], {"filling": 4.85}),
        (square, im.anderson(3.0), {"filling": 0.89}),
        (square, im.anderson(3.0), {"filling": 0.89, "builder": im.NaturalBuilder()}),
    )
    row("β", "d-p seconds", "Z", "One band", "Z", "With the natural builder", "Z")
    for beta in (5.0, 20.0, np.inf):
        runs = (cpu(x, y, beta=beta, tol=1e-2, **own) for x, y, own in models)
        row(beta, *(x for loop, seconds in runs for x in (seconds, loop.quasiparticle_weight[0])))


PARTS = {x.__name__: x for x in (neighbours, hund, mott, spin_orbit, ligands)}
if not SRVO3.exists():
    sys.exit("Skipped: the reference data files are not beside this checkout.")
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
