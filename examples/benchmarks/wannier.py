"""DMFT loops on other groups' Wannier90 files. Name some of `RUNS` to run only those.

The files are in the folder of reference data. Each gap is the range around the Fermi level in which
the cell has under 0.05 states for each eV.
"""

import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from tools import row

import impurity_im as im

DATA = Path(__file__).resolve().parents[3] / "shared/materials"
RUTHENIUM = im.kanamori(3, 2.3, 0.4, 0)
COUPLED = im.HamiltonianChannel(RUTHENIUM.hamiltonian + im.spin_orbit(["xz", "yz", "xy"], 0.1))
NICKEL = [im.dmft.Shell(range(5), im.slater(2, 8, 1, 0), double_counting="fll")]
VANADIUM = [im.dmft.Shell(range(k, k + 3), im.kanamori(3, 5, 0.65, 0)) for k in range(0, 12, 3)]
COLD, WARM = {"beta": np.inf, "filling": 4}, {"beta": 40, "start": "insulator"}
RUNS = {
    "La2CuO4": ("lco_hr.dat", im.anderson(3.6), {"beta": 10, "filling": 1, "order": "neel"}),
    "NiO": ("nio_hr.dat.gz", NICKEL, WARM | {"filling": 14}),
    "LaVO3": ("lavo3_hr.dat", VANADIUM, WARM | {"filling": 8}),
    "Sr2RuO4": ("sro_hr.dat", RUTHENIUM, COLD),
    "planes": ("sro_hr.dat", RUTHENIUM, COLD),
    "Sr2RuO4-spin-orbit": ("sro_hr.dat", COUPLED, COLD),
    "planes-spin-orbit": ("sro_hr.dat", COUPLED, COLD),
    "Sr2RuO4-warm": ("sro_hr.dat", RUTHENIUM, {"beta": 40, "filling": 4, "tol": 1.5e-2}),
}


def planes(lattice):
    """Without the hops from one plane to another."""
    hops = zip(lattice.hoppings.cells, lattice.hoppings.matrices, strict=True)
    kept = {tuple(R.tolist()): t for R, t in hops if abs(R @ lattice.cell[:, 2]) < 1e-6}
    return im.dmft.TightBindingLattice(kept)


def found_in(name, loop):
    if name.startswith(("Sr", "planes")):
        text = f"Z = {loop.quasiparticle_weight[::2].round(2)}"
        return f"{text}, {loop.transport()}" if name.endswith("warm") else text
    omega, up, down = (
        np.linspace(0, 4, 401),
        *loop.steady_state.occupations.reshape(-1, 2).sum(axis=0),
    )
    gap = sum(
        omega[np.argmax(loop.density_of_states(x * omega).sum(axis=1) > 0.05)] for x in (-1, 1)
    )
    return f"{up + down:.2f} electrons, S_z = {(up - down) / 2:.3f}, a gap of {gap:.1f} eV"


if not DATA.is_dir():
    sys.exit("Skipped: the reference data files are not beside this checkout.")
warnings.filterwarnings("ignore", ".*wsvec")
row("Material", "Iterations", "Seconds", "Of those, the lattice's", "Found")
for name in sys.argv[1:] or RUNS:
    file, channel, options = RUNS[name]
    lattice, lines, start = im.dmft.read_wannier90(DATA / file), [], time.perf_counter()
    lattice = planes(lattice) if name.startswith("planes") else lattice
    loop = im.dmft.run(lattice, channel, progress=lines.append, **{"tol": 2e-2} | options)
    seconds, summing = time.perf_counter() - start, re.findall(r"lattice (\S+) s", " ".join(lines))
    row(name, loop.iterations, seconds, sum(map(float, summing)), found_in(name, loop))
