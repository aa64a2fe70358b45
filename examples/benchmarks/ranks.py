"""A two-orbital quench on one and on two single-threaded MPI ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tools import SMALL, resident, timed

if "--rank" in sys.argv:
    from mpi4py import MPI

    import impurity_im as im

    def quench(cut):
        bath, builder = im.SemicircularBath(1.0, beta=10.0), im.BalancedBuilder(cut)
        channel = im.kanamori(2, 1.0, 0.2, density_density=True)
        return im.Solver(channel, bath, builder=builder, comm=MPI.COMM_WORLD).quench(
            (1, 0, 0, 1), [10.0]
        )

    quench(1e-2)  # loads the kernels
    seconds, result = timed(
        lambda: quench(1e-3 if SMALL else 1e-5), repeats=2, patience=float("inf")
    )
    megabytes = max(MPI.COMM_WORLD.allgather(resident()))
    if MPI.COMM_WORLD.rank == 0:
        print(seconds, megabytes, result.settings["amplitudes"])
else:
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    found = []
    for ranks in (1, 2):
        command = [mpiexec, "-n", str(ranks), sys.executable, *sys.argv, "--rank"]
        printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
        found.append([float(x) for x in printed.split()])
        print(
            "{} rank(s): {:.1f} s, {:.0f} MB on a rank, {:.0f} amplitudes".format(ranks, *found[-1])
        )
    (slow, large, _), (fast, small, _) = found
    print(
        f"Two ranks are {slow / fast:.2f} times faster, and each needs {small / large:.2f} of "
        "the memory."
    )
