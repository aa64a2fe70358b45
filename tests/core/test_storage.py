"""The project's own files, and checkpoints of a solve."""

import shutil
from pathlib import Path

import exact
import h5py
import numpy as np
import pytest
import sharing
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import n
from impurity_im.core import storage
from impurity_im.measure.results import Sweep
from impurity_im.propagators.kernels import Kernels
from impurity_im.runtime import checkpoint

STORED = Path(__file__).parents[1] / "data" / "format-1"
SITE = (0.4, 1.5, 0.3)
CHANNEL = im.anderson(1.5, -0.4, 0.2, pair_loss=0.3)
BATH = im.LorentzianBath(*SITE, beta=0)
MODEL = exact.DampedSites(CHANNEL, [[(*SITE, 0.5)]] * 2)
ATOM, LEVEL = im.anderson(1.5, -0.4, 0.2), im.DiscreteBath([0.3], [0.5], beta=2)
COLD, SHARED = (
    im.LorentzianBath(0.4, 1.5, beta=np.inf),
    im.DiscreteBath([0.3], [[0.5, 0.2j]], beta=2),
)
OMEGA = np.linspace(-3, 3, 31)


def everything():
    """One of each kind. Run as a module from tests/, this file stores those that are new."""
    solver = im.Solver(CHANNEL, BATH, tol=1e-4)
    atom = im.DMFTSolver([("up", 1), ("down", 1)], 2.0, OMEGA, n_iw=2)
    return {
        "balanced": im.BalancedBuilder().build(BATH),
        "itebd": im.ITEBDBuilder(0.1, 1e-12).build(BATH),
        "finite-mps": im.FiniteMPSBuilder(0.25, 4, 1e-12).build(BATH),
        "natural": im.NaturalBuilder().build(BATH),
        "gibbs": im.Solver(ATOM, LEVEL).greens_function(),
        "quench": solver.quench((1, 0), [1.0]),
        "steady-state": solver.steady_state(),
        "greens-function": solver.greens_function(),
        "relaxation": solver.relaxation(n(0), (1, 0)),
        "dmft-result": atom.solve({"up": 0, "down": 0}, {"up": 0.3, "down": 0.3}, 0 * n(1)),
        "dmft-loop": im.dmft.run(
            im.dmft.BetheLattice(), im.anderson(0), beta=2, tol=0.02, omega=OMEGA, progress=False
        ),
        "correlator": solver.correlator(n(0), n(1)),
        "conductance": im.Solver(im.anderson(0), COLD + COLD, tol=1e-2).conductance(),
        "shared": im.NaturalBuilder().build(SHARED),
        "nambu": im.Solver(
            im.anderson(0), im.SuperconductingBath(0.4, 1, 5, beta=2)
        ).greens_function(),
        "lattice-loop": im.dmft.run(
            im.dmft.TightBindingLattice({1: -0.5, -1: -0.5}),
            im.anderson(0),
            beta=2,
            tol=0.02,
            progress=False,
        ),
    }


@pytest.fixture(scope="module", params=["written now", "format 1"])
def folder(request, tmp_path_factory):
    if request.param == "format 1":
        return STORED
    folder = tmp_path_factory.mktemp("saved")
    for name, item in everything().items():
        item.save(folder / f"{name}.h5")
    return folder


def test_influences_load_and_give_the_exact_quench(folder):
    for name in ("balanced", "itebd", "finite-mps"):
        result = im.Solver(CHANNEL, im.load(folder / f"{name}.h5")).quench((1, 0), [1.0])
        assert_allclose(result.density_matrix, MODEL.quench((1, 0), [1.0]), atol=2e-3)


def test_natural_influence_and_gibbs_result_load_whole(folder):
    greens, truth = im.load(folder / "gibbs.h5"), exact.Gibbs(ATOM.hamiltonian, [LEVEL] * 2)
    assert (greens.builder, greens.is_gibbs, greens.valid_until > 100) == ("natural", True, True)
    assert_allclose(greens.retarded_time([1.0]), truth.retarded_time([1.0]), atol=1e-7)
    free = im.Solver(im.anderson(0, 0.2), im.load(folder / "natural.h5")).greens_function()
    assert_allclose(free.retarded([1j])[0, 0, 0], 1 / (1j - 0.2 - 0.6 / (2.5j - 0.3)), atol=1e-4)


def test_responses_shared_baths_and_lattices_load_whole(folder):
    correlator, conductance, shared, nambu, loop = (
        im.load(folder / f"{name}.h5")
        for name in ("correlator", "conductance", "shared", "nambu", "lattice-loop")
    )
    up, down, both = (np.trace(MODEL.lift(x) @ MODEL.steady) for x in (n(0), n(1), n(0) * n(1)))
    assert_allclose(correlator.time([0]), both - up * down, atol=1e-4)
    assert_allclose(conductance.value, 2, atol=1e-2)
    truth = sharing.Cluster(ATOM.hamiltonian, {(0, 1): SHARED})
    found = im.Solver(ATOM, shared).steady_state().density_matrix
    assert_allclose(found, truth.reduced(truth.gibbs), atol=1e-8)
    G = np.linalg.inv(1j * np.eye(2) - sharing.bcs_delta(np.array([1j]), 0.4, 1, 5, 0))
    assert_allclose(nambu.anomalous([1j])[0, 0, 1], G[0, 0, 1], atol=1e-4)
    assert loop.bands([0.0], np.linspace(-2, 2, 5)).argmax() == 1


def test_results_load_whole(folder):
    quench, steady, greens, modes, atom, loop = (
        im.load(folder / f"{name}.h5")
        for name in (
            "quench",
            "steady-state",
            "greens-function",
            "relaxation",
            "dmft-result",
            "dmft-loop",
        )
    )
    assert_allclose(quench.density_matrix, MODEL.quench((1, 0), quench.times), atol=1e-4)
    assert_allclose(steady.current(1, 0), MODEL.currents(MODEL.steady)[1], atol=1e-4)
    assert_allclose(greens.retarded_time([1.0]), MODEL.retarded_time([1.0]), atol=1e-4)
    assert_allclose(modes.predict([500.0]), steady.expect(n(0)), atol=1e-4)
    assert_allclose(atom.G_iw["up"][0], 1 / (0.5j * np.pi - 0.3), atol=1e-8)
    assert loop.converged
    assert_allclose(loop.steady_state.expect(n(0)), 0.5, atol=1e-3)
    assert quench.model["baths"][0] == {
        "class": "LorentzianBath",
        "beta": 0,
        "mu": 0,
        "gamma": 0.4,
        "width": 1.5,
        "center": 0.3,
    }
    assert "1.5*n(0)*n(1)" in quench.model["channel"]["hamiltonian"]
    assert (quench.settings["builder"], quench.error <= 1e-4, quench.version[0].isdigit()) == (
        "balanced",
        True,
        True,
    )


def test_cut_foreign_newer_and_missing_files_get_clear_errors(tmp_path):
    path = tmp_path / "file.h5"
    whole = (STORED / "quench.h5").read_bytes()

    def refused(message):
        with pytest.raises(im.InputError, match=message):
            im.load(path)

    refused("does not exist")
    path.write_bytes(whole[: len(whole) // 2])
    refused("cut short")
    path.write_text("1 2 3")
    refused("not an HDF5 file")
    h5py.File(path, "w").close()
    refused("not written by impurity-im")
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    refused("format version 2")


def test_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(*args):
        raise OSError(28, "No space left on device")

    (tmp_path / "file.h5").write_text("earlier")
    monkeypatch.setattr(storage, "_write", full)
    with pytest.raises(im.InputError, match="No space left"):
        im.BalancedBuilder().build(BATH).save(tmp_path / "file.h5")
    assert [x.read_text() for x in tmp_path.iterdir()] == ["earlier"]


TASKS = {
    "quench": lambda solver: solver.quench((1, 0), [1.0, 30.0, 80.0]).density_matrix,
    "steady": lambda solver: solver.steady_state().density_matrix,
    "greens": lambda solver: solver.greens_function().retarded_time([1.0, 9.0]),
}


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_interrupted_solve_resumes_where_it_stopped(tmp_path, monkeypatch, task):
    sweep_rows, budget = Kernels.sweep_rows, [10**9]

    def counted(*args):
        budget[0] -= 1
        if budget[0] < 0:
            raise KeyboardInterrupt
        sweep_rows(*args)

    def solve(products, U=1.0):
        budget[0] = products
        bath = im.SemicircularBath(1, beta=10)
        return task(
            im.Solver(im.anderson(U, -0.3), bath, tol=5e-3, checkpoint=tmp_path / "saved.h5")
        )

    monkeypatch.setattr(Kernels, "sweep_rows", counted)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    expected = solve(10**9)
    needed = 10**9 - budget[0]
    with pytest.raises(KeyboardInterrupt):
        solve(needed - 10)
    assert im.load(tmp_path / "saved.h5").stages
    with pytest.raises(im.InputError, match="not a checkpoint of this problem"):
        solve(needed, U=2.0)
    assert_allclose(solve(needed // 3), expected, atol=2e-4)
    assert not list(tmp_path.iterdir())


def test_checkpoint_of_another_drive_with_the_same_name_is_refused(tmp_path, monkeypatch):
    def solve(frequency):
        channel = im.HamiltonianChannel(lambda t: np.sin(frequency * t) * n(0))
        return im.Solver(channel, BATH, tol=0.02, checkpoint=tmp_path / "saved.h5").quench([1], [2])

    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint.Checkpoint, "remove", lambda self: None)
    solve(1.0)
    with pytest.raises(im.InputError, match="not a checkpoint of this problem"):
        solve(2.0)


def test_stored_checkpoints_resume(tmp_path):
    for name in ("solver-checkpoint.h5", "dmft-checkpoint.h5"):
        shutil.copy(STORED / name, tmp_path)
    assert im.load(tmp_path / "solver-checkpoint.h5").runs
    assert_allclose(
        resumable_solve(tmp_path).density_matrix, MODEL.reduced(MODEL.steady), atol=1e-2
    )
    loop = resumable_loop(tmp_path, 50)
    assert loop.converged
    assert loop.changes[0] == im.load(STORED / "dmft-checkpoint.h5").changes[0]


def test_stored_sweep_loads_whole():
    sweep = im.load(STORED / "sweep.h5")
    assert sweep.parameters == {"channel.U": [1.5]}
    assert_allclose(sweep.results[0].density_matrix, MODEL.reduced(MODEL.steady), atol=1e-4)


def resumable_solve(folder):
    return im.Solver(
        CHANNEL, BATH, tol=1e-2, checkpoint=folder / "solver-checkpoint.h5"
    ).steady_state()


def resumable_loop(folder, iterations):
    return im.dmft.run(
        im.dmft.BetheLattice(),
        im.anderson(1.0),
        beta=2,
        tol=0.01,
        omega=OMEGA,
        max_iterations=iterations,
        checkpoint=folder / "dmft-checkpoint.h5",
    )


if __name__ == "__main__":
    target, items = STORED.with_name(f"format-{storage.FORMAT_VERSION}"), everything()
    items["sweep"] = Sweep({"channel.U": [1.5]}, [items["steady-state"]])
    for name, item in items.items():
        if not (target / f"{name}.h5").exists():  # a stored sample never changes
            item.save(target / f"{name}.h5")
    if not (target / "solver-checkpoint.h5").exists():
        checkpoint.INTERVAL, checkpoint.Checkpoint.remove = 0, lambda self: None
        resumable_solve(target)
        resumable_loop(target, 2)
