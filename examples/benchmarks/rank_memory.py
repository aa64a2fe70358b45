"""The natural builder's memory on each of four ranks, as a share of that on one.

It is the peak above that of a process which has solved a tiny model.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from tools import SMALL, resident, row

import impurity_im as im

RANKS = 4
MODELS = {  # U, J, the levels, β and the cut
    "A metal, in determinants": (3.0, 0.5, [-0.8, -0.7, -0.6], 20.0, 3e-7),
    "A Hund's metal, in eigenstates": (3.2, 0.6, [-7.2, -7.1, -7.1], 30.0, 2e-6),
}


def solve(name):
    from mpi4py import MPI

    comm, (U, J, levels, beta, cut) = MPI.COMM_WORLD, MODELS[name]
    bath = im.SemicircularBath(2.5, 0.6, 0.3, beta=beta)
    im.Solver(im.kanamori(3, 0.5, 0.1), bath, builder=im.NaturalBuilder(1e-2)).greens_function()
    idle, builder = resident(), im.NaturalBuilder(1e-4 if SMALL else cut)
    greens = im.Solver(im.kanamori(3, U, J, levels), bath, builder=builder, comm=comm)
    greens = greens.greens_function()
    used = max(comm.allgather(resident() - idle))
    if comm.rank == 0:
        print(used, greens.settings["amplitudes"], greens.matsubara(1)[0, 0, 0].imag)


def launch(name, ranks):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec if mpiexec.exists() else "mpiexec", "-n", str(ranks), sys.executable]
    command += [__file__, *sys.argv[1:], "--model", name]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return np.array(printed.split(), float)


if "--model" in sys.argv:
    solve(sys.argv[-1])
else:
    row("Model", "Amplitudes", "MB on one rank", "Share on each of four", "Change in G(iω₀)")
    for name in MODELS:
        alone, shared = launch(name, 1), launch(name, RANKS)
        row(name, int(alone[1]), alone[0], shared[0] / alone[0], abs(shared[2] - alone[2]))
