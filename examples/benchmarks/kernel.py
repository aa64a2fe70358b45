"""The balanced kernel's memory and speed, beside this machine's copy and matrix-product rates.

It reaches into the package, since no public call times one product.
"""

import contextlib

import numpy as np
from tools import SMALL, row, timed

import impurity_im as im
from impurity_im.influence.balanced.sector import BalancedSector
from impurity_im.propagators.layout import BASE, DEPTH, HIGH, LANES, LOW

side = 300 if SMALL else 1500
matrix = np.ones((side, side), complex)
source = np.ones(side**2 * 40)
target = source.copy()
flops = 8 * side**3 / timed(lambda: matrix @ matrix, repeats=5)[0]
bandwidth = 2 * source.nbytes / timed(lambda: np.copyto(target, source), repeats=5)[0]
print(
    f"Complex matrix products: {flops / 1e9:.0f} GFlop/s. Copying on one core: "
    f"{bandwidth / 1e9:.1f} GB/s."
)


def measure(sector, vector, times, probe):
    """Stands in for the time evolution of one quench."""
    x = sector.noise()
    stairs = sector._stairs
    product = sector.recurrence()
    y, total = 0 * x, 0 * x
    seconds = timed(lambda: product(x, y, 1.0, 0j, 0.5, total, 1j), repeats=20)[0]
    rows, columns = stairs.sweeps(False)
    sweeps, entries = (rows, columns.sweep), len(x)
    for sweep in sweeps:
        for task in sweep.tasks:
            first, last = sweep.pointers[task[BASE] + task[[LOW, HIGH]]]
            entries += (sweep.indices[first:last] < task[DEPTH]).sum() * LANES
    entries *= len(x) / (
        LANES * (rows.tasks[:, HIGH] - rows.tasks[:, LOW]).sum()
    )  # less the padding
    tables = {x.ctypes.data: x.nbytes for x in (*sweeps[0], *sweeps[1], *stairs.rows)}
    # The two sweeps read x twice, and read and write y twice and the running sum once.
    shares = f"{8 * entries / seconds / flops:.0%}", f"{128 * len(x) / seconds / bandwidth:.0%}"
    row(
        orbitals,
        len(x),
        entries / len(x),
        sum(tables.values()) / len(x),
        1e9 * seconds / len(x),
        *shares,
    )
    raise SystemExit  # of this quench


BalancedSector.advance = measure
row(
    "Orbitals",
    "Amplitudes",
    "Entries in a row",
    "Bytes of tables",
    "ns",
    "Of the product rate",
    "Of the copy rate",
)
for orbitals, cut in [(1, 1e-4)] if SMALL else [(1, 1e-6), (2, 3e-5), (3, 1e-3)]:
    channel = im.kanamori(orbitals, 0.8, 0.15, density_density=True)
    bath = im.SemicircularBath(1.0, beta=10.0)
    with contextlib.suppress(SystemExit):
        im.Solver(channel, bath, builder=im.BalancedBuilder(cut)).quench((1, 0) * orbitals, [0.1])
