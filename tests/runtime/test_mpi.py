"""Real ranks, started by mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import impurity_im as im

MPIEXEC = shutil.which(
    "mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
)
CASES = Path(__file__).parents[1] / "mpi_cases.py"
pytestmark = pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")


def launch(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=400, stdin=subprocess.DEVNULL
    )


def case(name, ranks, folder):
    done = launch(ranks, CASES, name, folder / f"{ranks}")
    assert done.returncode == 0, done.stderr
    return [dict(np.load(folder / f"{ranks}-{rank}.npz")) for rank in range(ranks)]


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("kind", "atol"),
    [
        ("numbers", 1e-8),
        ("shared", 1e-5),
        ("selection", 1e-4),
        ("lattice", 1e-4),
        pytest.param("shells", 1e-4, marks=pytest.mark.long),
    ],
)
def test_several_ranks_agree_with_one(kind, atol, ranks, tmp_path):
    (alone,) = case(kind, 1, tmp_path)
    for result in case(kind, ranks, tmp_path):
        for name, values in alone.items():
            assert_allclose(result[name], values, rtol=0, atol=atol, err_msg=name)


@pytest.mark.long
def test_natural_builder_keeps_the_same_states_on_any_number_of_ranks(tmp_path):
    """Lanczos's recurrence magnifies rounding, so G agrees only far below its error.

    It also weighs the states of G, so about one in a thousand can fall on either side of the cut.
    """
    allowed = {"G": 1e-4, "state": 1e-8, "size": 10}
    (alone,) = case("natural", 1, tmp_path)
    assert min(alone["cold size"], alone["warm size"]) > 4000
    for result in case("natural", 3, tmp_path):
        for name, values in alone.items():
            assert_allclose(result[name], values, rtol=0, atol=allowed[name.split()[1]])


def test_no_rank_holds_the_whole_state_or_takes_another_rank_s_core(tmp_path):
    results = case("share_of_state", 2, tmp_path)
    assert all(0.4 < result["share"] < 0.6 for result in results)
    assert sum(result["sent"] for result in results) < 0.3  # a full transpose would send half
    assert sum(result["threads"] for result in results) <= max(os.cpu_count(), 2)


def test_bad_bath_on_one_rank_is_the_same_error_on_all(tmp_path):
    assert all(
        "NegativeBath.spectral_density" in str(x["message"]) for x in case("bad_bath", 2, tmp_path)
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lone_failure", "the device fell off"),
        ("bath_fails_on_one_rank", "no such file"),
        ("script_fails_on_one_rank", "no such file"),
    ],
)
def test_failure_on_one_rank_ends_all_with_its_message(name, message, tmp_path):
    done = launch(2, CASES, name, tmp_path / "out")
    assert done.returncode != 0
    assert message in done.stderr


def test_value_past_the_size_of_a_message_arrives_whole(tmp_path):
    for result in case("in_pieces", 2, tmp_path):
        assert [x.tolist() for x in result.values()] == [list(range(5)), list(range(1004))]


@pytest.mark.skipif(not shutil.which("g++"), reason="the stand-in needs g++")
def test_each_rank_takes_its_own_device(tmp_path):
    for rank, result in enumerate(case("on_stand_in_gpus", 2, tmp_path)):
        assert set(result["devices"]) == {rank}
        assert result["difference"] < 1e-8


@pytest.mark.skipif(not shutil.which("g++"), reason="the stand-in needs g++")
def test_rank_with_a_gpu_of_its_own_gets_all_its_memory(tmp_path):
    for result in case("own_gpu_for_each_task", 2, tmp_path):
        assert (result["own"], result["shared"]) == (0.8 * 2**30, 0.4 * 2**30)


JOB = """
channel = { type = "anderson", U = 1.0, eps = -0.3 }
bath = { type = "lorentzian", gamma = 0.3, width = 2.0, beta = 2.0 }
steady_state = {}
sweep.channel.U = [0.5, 1.5]
"""


def test_sweep_on_three_ranks_prints_once_and_matches_one_process(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    done = launch(3, "-m", "impurity_im", "run", tmp_path / "job.toml", "--output", tmp_path)
    assert (done.returncode, done.stdout.count("Wrote")) == (0, 1), done.stderr
    assert done.stderr.count("Running on 3 ranks, with ") == 1
    for U, result in zip([0.5, 1.5], im.load(tmp_path / "result.h5").results, strict=True):
        alone = im.Solver(im.anderson(U, -0.3), im.LorentzianBath(0.3, 2, beta=2)).steady_state()
        assert_allclose(result.density_matrix, alone.density_matrix, atol=1e-8)


def test_bad_job_on_two_ranks_gives_one_message_and_status_2(tmp_path):
    (tmp_path / "job.toml").write_text(JOB.replace("gamma", "gama"))
    done = launch(2, "-m", "impurity_im", "run", tmp_path / "job.toml", "--output", tmp_path)
    assert (done.returncode, done.stderr.count("error:")) == (2, 1)
    assert "Traceback" not in done.stderr
