"""Programs that test_mpi.py starts on several ranks: python mpi_cases.py CASE OUTPUT."""

import contextlib
import sys
from types import SimpleNamespace

import attrs
import crystals
import fake_cupy
import hunds
import numpy as np
from mpi4py import MPI

import impurity_im as im
from impurity_im import c, c_dag, n
from impurity_im.influence.natural import resources
from impurity_im.lattices import crystal

COMM = MPI.COMM_WORLD
TIMES = np.array([0.0, 0.7, 2.0])


def numbers():
    """Unequal flavours, so that baths are built, and rows of G run, on different ranks."""
    hot = im.LorentzianBath(0.3, 2, beta=1, mu=0.4)
    cold = im.SemicircularBath(2, 0.5, beta=8, mu=-0.2)
    channel = im.anderson(1.5, -0.5, 0.1, pair_loss=0.2)
    solver = im.Solver(channel, [hot + cold, cold], tol=2e-2, comm=COMM)
    greens = solver.greens_function()
    orbitals = im.Solver(
        im.kanamori(2, 1, 0.2, [-0.7, -1]), hot, builder=im.BalancedBuilder(3e-4), comm=COMM
    )
    quench = orbitals.quench((1, 0, 0, 1), TIMES)
    mps = im.Solver(channel, [hot, cold], builder=im.ITEBDBuilder(0.2, 1e-7), comm=COMM)
    driven = im.HamiltonianChannel(
        lambda t: n(0) * n(1) + np.sin(t) * (c_dag(0) * c(1) + c_dag(1) * c(0))
    )
    fixed = {"builder": im.BalancedBuilder(3e-3), "comm": COMM}
    pump = im.Solver(channel, hot.driven(np.sin, np.cos) + hot, **fixed)
    return {
        "noise": im.Solver(channel, hot + cold, **fixed).noise().value,
        "pumped": pump.floquet(2 * np.pi).charge(),
        "two times": pump.two_time((1, 0), TIMES[:3]).lesser,
        "retarded": greens.retarded_time(TIMES),
        "steady": greens.steady_state.density_matrix,
        "current": greens.steady_state.current(0, 1),
        "quench": quench.density_matrix,
        "itebd": mps.greens_function().retarded_time(TIMES),
        "driven": im.Solver(driven, hot, builder=im.BalancedBuilder(1e-3), comm=COMM)
        .quench((1, 0), TIMES)
        .density_matrix,
        "lone flavour": im.Solver(im.HamiltonianChannel(0.3 * n(0)), cold, tol=1e-2, comm=COMM)
        .greens_function()
        .lesser(TIMES),
        "no bath": im.Solver(driven, None, comm=COMM).quench((1, 0), TIMES).density_matrix,
        "modes": im.Solver(channel, hot, tol=1e-2, comm=COMM)
        .relaxation(n(0), (1, 0))
        .predict([8.0]),
    }


def shared():
    """Shared baths, responses and a loop."""
    left, right = (im.LorentzianBath(0.3, 2, beta=1, mu=mu) for mu in (0.4, -0.2))
    both = left.coupled_to([1, 0.5]) + right.coupled_to([0.2, -0.7j])
    options = {"builder": im.BalancedBuilder(1e-3), "comm": COMM}
    dot = im.Solver(im.anderson(1.5, -0.5, 0.1), left + right, **options)
    dots = im.Solver(im.kanamori(2, 1, 0.2), {(0, 2): both, (1, 3): both}, **options)
    junction = attrs.evolve(dot, baths=left + im.SuperconductingBath(0.3, 1, 3, beta=1))
    loop = im.dmft.run(
        im.dmft.BetheLattice(), dot.channel, beta=2, tol=0.05, progress=False, **options
    )
    large = im.Solver(  # enough for single precision
        im.anderson(2.5, -0.8, 0.1), im.SemicircularBath(1, beta=100), **options
    )
    large = attrs.evolve(large, builder=im.BalancedBuilder(2.5e-5))
    return {
        "large": large.greens_function().retarded_time(TIMES),
        "currents": dots.quench((1, 0, 0, 1), [0.3]).currents,
        "andreev": junction.quench((1, 0), [1.0]).density_matrix,
        "correlator": dot.correlator(n(0), n(1)).time(TIMES),
        "conductance": dot.conductance().value,
        "loop": loop.greens_function.matsubara(2),
    }


def natural():
    """Large enough for the ranks to split the rows. Unequal orbitals give several blocks of G."""
    found = {}
    for name, beta, eps, cut in (("cold", np.inf, [-0.7, -0.9], 4e-8), ("warm", 8.0, -0.7, 3e-6)):
        solver = im.Solver(
            im.kanamori(2, 1.5, 0.2, eps),
            im.SemicircularBath(1.2, beta=beta),
            builder=im.NaturalBuilder(cut),
            comm=COMM,
        )
        greens = solver.greens_function()
        found[f"{name} G"] = greens.retarded([0.3j, 1 + 1j])
        found[f"{name} state"] = greens.steady_state.density_matrix
        found[f"{name} size"] = greens.settings["amplitudes"]
    return found


def selection():
    """In both bases, with rows that the ranks share from a small size on."""
    resources._SHARED, found = 100, {}
    for name, basis in (("determinants", contextlib.nullcontext), ("eigen", hunds.in_eigenstates)):
        with basis():
            solver = im.Solver(*hunds.ring(0.7), builder=im.NaturalBuilder(3e-5), comm=COMM)
            greens = solver.greens_function()
        found[f"{name} G"] = greens.retarded([0.3j, 1 + 1j])
        found[f"{name} state"] = greens.steady_state.density_matrix
    return found


@attrs.frozen
class NegativeBath(im.Bath):
    def spectral_density(self, omega):
        return -np.exp(-(omega**2))


def bad_bath():
    """Only rank 1 builds the bad bath."""
    try:
        im.Solver(
            im.anderson(1), [im.LorentzianBath(0.3, 2, beta=1), NegativeBath(beta=1)], comm=COMM
        ).steady_state()
    except im.InputError as error:
        return {"message": str(error)}
    return {}


@attrs.frozen
class FailingPropagator(im.NumpyPropagator):
    def to_host(self, array):
        if COMM.rank == 1:
            raise OSError("the device fell off")
        return array


def lone_failure():
    im.runtime.parallel._PATIENCE = 1.0
    im.Solver(
        im.anderson(1), im.LorentzianBath(0.3, 2, beta=1), propagator=FailingPropagator(), comm=COMM
    ).steady_state()


class MissingFile(im.Bath):
    def spectral_density(self, omega):
        if COMM.rank == 1:
            raise OSError("this node has no such file")
        return np.exp(-(omega**2))


def bath_fails_on_one_rank():
    im.Solver(im.anderson(1), MissingFile(beta=1), comm=COMM).steady_state()


def script_fails_on_one_rank():
    solver = im.Solver(im.anderson(1), im.LorentzianBath(0.3, 2, beta=1), comm=COMM)
    MissingFile(beta=1).spectral_density(TIMES)
    solver.steady_state()


def in_pieces():
    """Rank 0 has a value that fits in one message, and the others do not."""
    im.runtime.parallel._PIECE = 1000
    found = im.runtime.parallel.communicator_of(COMM).gather(
        (np.arange(5.0 + 999 * COMM.rank), "end")
    )
    return {str(rank): values for rank, (values, _) in enumerate(found)}


def own_gpu_for_each_task():
    """As under --gpus-per-task=1: each rank sees one device, which is number 0."""
    sys.modules["cupy"], found = fake_cupy, {}
    fake_cupy.cuda.runtime.getDeviceCount = lambda: 1
    for name, bus in (("own", COMM.rank), ("shared", 7)):
        device = SimpleNamespace(use=lambda: None, pci_bus_id=f"0000:{bus}:00.0")
        fake_cupy.cuda.Device = lambda number, device=device: device
        found[name] = (
            im.CupyPropagator()
            .make_kernels(im.runtime.parallel.communicator_of(COMM))
            .memory_limit()
        )
    return found


def on_stand_in_gpus():
    sys.modules["cupy"] = fake_cupy
    bath = im.LorentzianBath(0.3, 2, beta=1)
    channel = im.anderson(1.5, -0.5, 0.1)
    ours, theirs = (
        im.Solver(channel, bath, builder=im.BalancedBuilder(1e-4), **options).greens_function()
        for options in ({"propagator": "cupy", "comm": COMM}, {})
    )
    difference = abs(ours.retarded_time(TIMES) - theirs.retarded_time(TIMES)).max()
    return {"difference": difference, "devices": fake_cupy.chosen_devices}


def shells():
    """Two unequal shells go to groups of ranks, and all ranks share each sum over k."""
    crystal._SHARED_WORK = 0
    given = [im.dmft.Shell([0], im.anderson(0.5)), im.dmft.Shell([2], im.anderson(0.0, 0.1))]
    loop = crystals.run(crystals.emery(), given, beta=1.0, filling=4.5, tol=5e-2, comm=COMM)
    return {"Σ": loop.self_energy([1j]), "n": loop.occupations, "mu": loop.mu}


def lattice():
    """A steady state, and a quench from it."""
    lead, channel = im.LorentzianBath(0.3, 2, beta=1), im.anderson(1, -0.3, pair_loss=0.2)
    options = {"comm": COMM, "progress": False, "tol": 2e-2}
    loop = im.dmft.run(im.dmft.BetheLattice(), channel, beta=1, reservoirs=lead, **options)
    quench = im.dmft.quench(loop, im.anderson(2, -1, 0.2), TIMES, reservoirs=[], **options)
    return {"n": loop.occupations, "ρ": quench.density_matrix, "energy": quench.total_energy}


def share_of_state():
    sizes, sent = [], []

    class Watching(im.NumpyPropagator):
        def make_kernels(self, team):
            kernels = super().make_kernels(team)
            threads_for, exchange = kernels.threads_for, kernels.exchange
            kernels.threads_for = lambda size: sizes.append(size) or threads_for(size)
            kernels.exchange = lambda *x: sent.append(x[1].sum()) or exchange(*x)
            return kernels

    bath, builder = im.SemicircularBath(1, beta=10), im.BalancedBuilder(1e-3)
    solver = im.Solver(
        im.kanamori(2, 1, 0.2), bath, builder=builder, propagator=Watching(), comm=COMM
    )
    whole = solver.quench((1, 0, 0, 1), [0.1]).settings["amplitudes"]
    return {
        "share": max(sizes) / whole,
        "sent": max(sent) / whole,
        "threads": solver._communicator.threads,
    }


if __name__ == "__main__":
    np.savez(f"{sys.argv[2]}-{COMM.rank}.npz", **globals()[sys.argv[1]]())
