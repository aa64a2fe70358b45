"""Other groups' Wannier90 files, each from one job, against plain sums over k."""

import numpy as np
import pytest
from crystals import run, self_consistency

import impurity_im as im
from impurity_im.cli.main import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:.*wsvec")]
TOL = 2e-2


def kanamori(orbitals, U, J):
    return f'channel = {{type = "kanamori", orbitals = {orbitals}, U = {U}, J = {J}, eps = 0}}'


SITES = ", ".join(f"{{orbitals = {[*range(k, k + 3)]}}}" for k in range(0, 12, 3))
# The channel, more keys of the lattice, those of [dmft], and the filling.
JOBS = {
    "lco_hr.dat": ('channel = {type = "anderson", U = 3.6}', "", 'beta = 10\norder = "neel"', 1),
    "sro_hr.dat": (kanamori(3, 2.3, 0.4), "", "beta = inf", 4),
    "square_2orb_so_hr.dat": (kanamori(2, 4, 0.8), ', spinors = "blocks"', "beta = 10", 1.8),
    "nio_hr.dat.gz": (
        'channel = {type = "slater", l = 2, U = 8, J = 1, eps = 0}',
        "",
        'beta = 40\nshells = [{orbitals = [0, 1, 2, 3, 4], double_counting = "fll"}]',
        14,
    ),
    "lavo3_hr.dat": (
        kanamori(3, 5, 0.65),
        "",
        f'beta = 40\nstart = "insulator"\nshells = [{SITES}]',
        8,
    ),
}


@pytest.fixture
def materials(reference):
    return reference.parent / "materials"


@pytest.mark.parametrize("name", JOBS)
def test_file_runs_from_one_job_and_is_self_consistent(name, materials, tmp_path):
    channel, more, keys, filling = JOBS[name]
    (tmp_path / "job.toml").write_text(
        f"{channel}\nsolver.tol = {TOL}\n[dmft]\n{keys}\nfilling = {filling}\n"
        "omega = {start = -12, stop = 8, points = 2001}\n"
        f"lattice = {{file = '{materials / name}'{more}}}\n"
    )
    assert main(["run", str(tmp_path / "job.toml"), "--output", str(tmp_path), "--traceback"]) == 0
    loop = im.load(tmp_path / "result.h5")
    size, staggering = (
        {"sro_hr.dat": 24, "square_2orb_so_hr.dat": 60}.get(name, 10),
        loop.staggering,
    )
    assert loop.converged
    assert self_consistency(loop.lattice, loop, size, filling, staggering) < TOL
    if name == "lco_hr.dat":
        assert abs(-np.diff(loop.occupations)[0] / 2 - 0.40) < 0.01
    if name in ("nio_hr.dat.gz", "lavo3_hr.dat"):
        assert loop.density_of_states(np.linspace(-0.5, 0.5, 101)).sum(axis=1).max() < 0.02


@pytest.mark.parametrize(
    ("name", "shells"),
    [
        ("lco_hr.dat", [[0]]),
        ("sro_hr.dat", [[0, 1, 2]]),
        ("square_2orb_so_hr.dat", [[0, 1]]),
        ("nio_hr.dat.gz", [range(5)]),
        ("lavo3_hr.dat", np.arange(12).reshape(4, 3)),
    ],
)
def test_file_with_no_interaction_meets_a_direct_sum(name, shells, materials):
    lattice = im.dmft.read_wannier90(materials / name, spinors="blocks" if "_so_" in name else None)
    shells = [im.dmft.Shell(x, im.kanamori(len(x), 0, 0)) for x in shells]
    loop = run(lattice, shells, beta=10.0, filling=JOBS[name][3], tol=1e-2)
    assert self_consistency(lattice, loop, 60 if "_so_" in name else 14, JOBS[name][3]) < 1e-2
