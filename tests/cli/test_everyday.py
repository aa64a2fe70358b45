"""Templates, checks, parameters, plots and progress."""

import io
import sys

import exact
import numpy as np
import pytest
import sharing
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im import n
from impurity_im.cli.catalogue import TASKS
from impurity_im.cli.job import read_job
from impurity_im.cli.main import main
from impurity_im.runtime import progress

BATH = im.LorentzianBath(0.4, 1.5, beta=2.0)
LEADS = """
[parameters]
V = 1
half = "V/2"
[channel]
type = "hamiltonian"
hamiltonian = "gate*n(0)"
[[bath]]
type = "lorentzian"
gamma = 0.3
width = 2
beta = 2
mu = "half"
[[bath]]
type = "lorentzian"
gamma = 0.3
width = 2
beta = 2
mu = "-half"
[steady_state]
[sweep]
grid = true
parameters.gate = [0.0, 0.5]
parameters.V = { start = "-V", stop = 2, points = 3 }
"""


@pytest.fixture
def command(tmp_path, capsys):
    def command(name, text, status=0):
        (job := tmp_path / "job.toml").write_text(text, "utf-8")
        output = ["--output", str(tmp_path / "out")] * (name == "run")
        assert main([name, str(job), *output]) == status
        return capsys.readouterr()

    return command


@pytest.mark.parametrize("task", TASKS)
def test_template_is_in_order_and_runs_as_printed(task, command, capsys, tmp_path):
    assert main(["new", task]) == 0
    text = capsys.readouterr().out
    shown = command("check", text).out
    assert all(word in shown for word in (task, "Hamiltonian", "balanced", "states"))
    assert not (tmp_path / "out").exists()
    assert "warning" not in command("run", text).err
    result = im.load(tmp_path / "out/result.h5")
    assert isinstance(result.plot(), Figure)
    assert "<table>" in getattr(result, "results", [result])[0]._repr_html_()


def test_grid_of_parameters_gives_landauer_s_currents_as_a_map(command, tmp_path):
    command("run", LEADS)
    omega, sweep = np.linspace(-15, 15, 3001), im.load(tmp_path / "out/result.h5")
    delta = sharing.lorentzian_delta(omega, 0.3, 2)[:, None, None]
    expected = [
        sharing.landauer([[gate]], [(delta, 2, V / 2), (delta, 2, -V / 2)], omega)
        for gate in (0, 0.5)
        for V in (-1, 0.5, 2)
    ]
    assert_allclose([x.current(0) for x in sweep.results], expected, atol=5e-4)
    assert sweep.plot().axes[0].collections[0].get_array().shape == (3, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('mu = "half"', 'mu = "halve"', "Did you mean 'half'"),
        ("parameters.gate", "parameters.gat", "parameters.gat is in no formula"),
        ("V = 1", "V = 1\npi = 3", "'pi' cannot be a name"),
        ('mu = "half"', 'mu = "t"', "must be a number"),
        ("grid = true", "", "add grid = true"),
        ("points = 3", "points = 9000", "grid of 18000 points"),
        ("[steady_state]", '[solver]\nbuilder = "natural"\n[steady_state]', "for equilibrium"),
        ('mu = "half"', "coupled_to = [1, 2]", "shared by 2 flavours"),
        ("[steady_state]", "[conductance]\nlead = 2", "2 lead"),
    ],
)
def test_check_names_a_fault_without_solving(command, old, new, message):
    assert message in command("check", LEADS.replace(old, new), status=2).err


def test_job_shares_leads_among_groups_of_flavours(command, tmp_path):
    command(
        "run",
        'channel = { type = "kanamori", orbitals = 2, U = 1, J = 0.1 }\nsteady_state = {}\n'
        '[bath]\ntype = "discrete"\nbeta = 2\nenergies = [0.3]\ncouplings = [0.5]\n'
        'coupled_to = [1, "0.5j"]\nflavours = [[0, 2], [1, 3]]\n',
    )
    bath = im.DiscreteBath([0.3], [[0.5, 0.25j]], beta=2)
    truth = sharing.Cluster(im.kanamori(2, 1, 0.1).hamiltonian, {(0, 2): bath, (1, 3): bath})
    found = im.load(tmp_path / "out/result.h5").density_matrix
    assert_allclose(found, truth.reduced(truth.gibbs), atol=1e-8)


def test_each_point_of_a_followed_sweep_starts_from_the_last(command, tmp_path):
    command(
        "run",
        'channel = { type = "anderson", U = 1 }\nsolver.tol = 1e-2\nsweep.dmft.beta = [4, 4]\n'
        "[dmft]\nfollow = true\nomega = [0]\n",
    )
    first, second = im.load(tmp_path / "out/result.h5").results
    assert second.changes[0] < 1e-2 < first.changes[0]
    assert second.iterations <= 2 < first.iterations
    assert len(set(read_job(tmp_path / "job.toml").digests)) == 2


def legends(figure):
    return [line.get_label() for line in figure.axes[0].lines]


def test_legends_name_the_spins_and_equal_curves_are_drawn_once():
    solver = im.Solver(im.anderson(1.0), BATH, tol=1e-2)
    assert legends(solver.quench((1, 0), [0, 1, 2]).plot()) == ["n↑", "n↓"]
    assert legends(solver.quench((0, 0), [0, 1, 2]).plot({"N": n(0) + n(1)})) == ["n↑ = n↓"]
    omega, drawn = (figure := solver.greens_function().plot()).axes[0].lines[0].get_data()
    assert_allclose(np.trapezoid(drawn, omega), 1, atol=0.03)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_figure_of_discrete_levels_shows_their_weight():
    greens = im.Solver(im.anderson(1.0), im.DiscreteBath([0.3], [0.5], beta=2)).greens_function()
    omega, drawn = greens.plot(np.linspace(-5, 5, 1000)).axes[0].lines[0].get_data()
    filled = np.trapezoid(drawn * exact.fermi(omega, 2), omega)
    assert_allclose(filled, greens.steady_state.occupations[0], atol=0.02)


def test_progress_says_what_runs_with_its_error_and_time(capsys):
    lines = []
    found = im.Solver(im.anderson(1.0), BATH, tol=1e-2, progress=lines.append).steady_state()
    assert lines[-1].startswith("Steady state by the balanced builder")
    assert f"error {found.error:.1e}, tol 0.01" in lines[-1]
    assert lines[-1].endswith(" s")
    for choice, is_shown in ((True, True), (False, False), (None, False)):
        im.Solver(im.anderson(1.0), BATH, tol=1e-2, progress=choice).steady_state()
        assert bool(capsys.readouterr().err) == is_shown
    with pytest.raises(im.InputError, match="progress = 'yes'"):
        im.Solver(im.anderson(1.0), BATH, progress="yes")


def test_long_quench_tells_how_far_it_has_come(monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", 0.0)
    lines = []
    im.Solver(im.anderson(1.0), BATH, tol=5e-2, progress=lines.append).quench((1, 0), [600.0])
    assert any("of 600, " in line for line in lines)


def test_slow_solve_shows_a_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_SLOW", 0.0)
    im.Solver(im.anderson(1.0), BATH, tol=1e-2).greens_function()
    assert "Green's function, " in sys.stderr.getvalue()


CELL_JOB = """
[channel]
type = "slater"
l = 1
U = 0.0
J = 0.0
spin_orbit = { orbitals = ["z", "x", "y"], strength = 0.4 }

[solver]
tol = 0.05

[dmft]
beta = 2.0
mu = 0.1
omega = [0.0, 0.5]
fermi_surface = { u = [1, 0], v = [0, 1], points = 5, width = 0.3 }
orbitals = [0, 1, 2]
shells = [{ orbitals = [0, 1, 2], double_counting = "1/4" }]
lattice.cell = [[2, 0], [0, 2]]

[dmft.lattice.hoppings]
"""
HOP = (-0.25 * np.eye(4)).tolist()


def test_job_with_shells_says_its_cost_and_writes_its_fermi_surface(tmp_path, capsys):
    hops = "".join(f'"{R}" = {HOP}\n' for R in ("1, 0", "-1, 0", "0, 1", "0, -1"))
    (job := tmp_path / "job.toml").write_text(CELL_JOB + hops)
    assert main(["check", str(job)]) == 0
    assert (
        "1 uncorrelated orbitals" in (printed := capsys.readouterr().out)
        and "Sum over k" in printed
    )
    assert main(["run", str(job), "--output", str(tmp_path)]) == 0
    kx, ky, found = np.loadtxt(tmp_path / "surface.txt").T
    zeta = 0.3j + 0.35 + (np.cos(2 * np.pi * kx) + np.cos(2 * np.pi * ky)) / 2
    # Spin up has two states of j = 3/2, at λ/2, and one of j = 1/2, at −λ.
    np.testing.assert_allclose(
        found, -(2 / (zeta - 0.2) + 1 / (zeta + 0.4)).imag / np.pi, rtol=1e-3
    )
