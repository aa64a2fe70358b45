"""Three orbitals by the natural builder: on one core, on two threads, and on two ranks."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from tools import SMALL, row, timed

import impurity_im as im

LEVELS = {"Equal orbitals": -0.7, "A crystal field": [-0.8, -0.7, -0.6]}
CUTS = {"Equal orbitals": 3e-10, "A crystal field": 3e-8}


def solve(name):
    from mpi4py import MPI

    def run(cut):
        bath = im.SemicircularBath(2.5, 0.65, 0.5, beta=np.inf)
        channel, builder = im.kanamori(3, 3.0, 0.5, LEVELS[name]), im.NaturalBuilder(cut)
        return im.Solver(channel, bath, builder=builder, comm=MPI.COMM_WORLD).greens_function()

    run(1e-5)  # loads the kernels
    seconds, greens = timed(lambda: run(1e-5 if SMALL else CUTS[name]), repeats=1)
    if MPI.COMM_WORLD.rank == 0:
        print(seconds, greens.settings["amplitudes"], greens.retarded([0.1j])[0, 0, 0].imag)


def launch(name, ranks, threads):
    mpiexec = Path(sys.executable).with_name("mpiexec")
    command = [mpiexec if mpiexec.exists() else "mpiexec", "-n", str(ranks), sys.executable]
    variables = os.environ | {"OMP_NUM_THREADS": str(threads)}
    command += [__file__, *sys.argv[1:], "--model", name]
    return np.array(subprocess.check_output(command, env=variables).split(), float)


if "--model" in sys.argv:
    solve(sys.argv[-1])
else:
    row("Model", "Amplitudes", "Seconds on one core", "Two threads", "Two ranks", "Change in G")
    for name in LEVELS:
        alone, *shared = (launch(name, *shape) for shape in ((1, 1), (1, 2), (2, 1)))
        change = max(abs(x[2] - alone[2]) for x in shared)
        row(name, int(alone[1]), alone[0], *(alone[0] / x[0] for x in shared), change)
