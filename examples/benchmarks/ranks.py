"""Two-orbital quenches on one and on two single-threaded MPI ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tools import SMALL, resident, row, timed

MODELS = {"Kanamori": 1e-5, "density-density": 3e-6}  # with cuts that give like sizes


def on_each_rank(model):
    from mpi4py import MPI

    import impurity_im as im

    def quench(cut):
        channel = im.kanamori(2, 1.0, 0.2, density_density=model != "Kanamori")
        bath, builder = im.SemicircularBath(1.0, beta=10.0), im.BalancedBuilder(cut)
        solver = im.Solver(channel, bath, builder=builder, comm=MPI.COMM_WORLD)
        return solver.quench((1, 0, 0, 1), [5.0])

    quench(1e-2)  # loads the kernels
    seconds, result = timed(
        lambda: quench(1e-2 if SMALL else MODELS[model]), repeats=2, patience=60
    )
    megabytes = max(MPI.COMM_WORLD.allgather(resident()))
    if MPI.COMM_WORLD.rank == 0:
        print(result.settings["amplitudes"], seconds, megabytes)


def launch(ranks, model):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [shutil.which("mpiexec", path=path), "-n", str(ranks), sys.executable, *sys.argv]
    printed = subprocess.check_output([*command, model], env=os.environ | {"OMP_NUM_THREADS": "1"})
    return map(float, printed.split())


if sys.argv[-1] in MODELS:
    on_each_rank(sys.argv[-1])
else:
    row(
        "Interaction",
        "Amplitudes",
        "Seconds on one",
        "On two",
        "Speed-up",
        "MB on one",
        "Share on two",
    )
    for model in list(MODELS)[: 1 if SMALL else 2]:
        (size, slow, large), (_, fast, small) = launch(1, model), launch(2, model)
        row(model, int(size), slow, fast, slow / fast, round(large), small / large)
