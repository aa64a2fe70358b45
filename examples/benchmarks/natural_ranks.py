"""Three orbitals by the natural builder: on one core, on two threads, and on two ranks."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from tools import SMALL, row, timed

import impurity_im as im

MODELS = {  # the levels, β and the cut
    "Equal, T = 0": (-0.7, np.inf, 3e-10),
    "In a crystal field, T = 0": ([-0.8, -0.7, -0.6], np.inf, 3e-9),
}
ROUNDS = 3 if "--repeat" in sys.argv else 1
SHAPES = (1, 1), (1, 2), (2, 1)  # ranks and threads


def solve(name):
    from mpi4py import MPI

    levels, beta, finest = MODELS[name]

    def run(cut):
        bath = im.SemicircularBath(2.5, 0.65, 0.5, beta=beta)
        channel, builder = im.kanamori(3, 3.0, 0.5, levels), im.NaturalBuilder(cut)
        return im.Solver(channel, bath, builder=builder, comm=MPI.COMM_WORLD).greens_function()

    run(1e-5)  # loads the kernels
    seconds, greens = timed(lambda: run(1e-5 if SMALL else finest), repeats=1)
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
    for name in MODELS:
        rounds = [[launch(name, *shape) for shape in SHAPES] for _ in range(ROUNDS)]
        alone, *shared = np.median(rounds, axis=0)
        change = max(abs(x[2] - alone[2]) for x in shared)
        row(name, int(alone[1]), alone[0], *(alone[0] / x[0] for x in shared), change)
