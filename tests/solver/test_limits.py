"""Past a stated limit, a job is refused at once. Without the refusal these would never end."""

import subprocess
import sys

import numpy as np
import pytest

import impurity_im as im
from impurity_im import n
from impurity_im.cli.main import main
from impurity_im.core import limits

pytestmark = pytest.mark.timeout(100)
BATH = im.LorentzianBath(0.3, 2.0, beta=1.0)
SEVEN, OMEGA = im.kanamori(7, 3, 0.5), np.linspace(-3, 3, 11)
CASES = [
    (lambda: im.Solver(SEVEN, BATH, max_memory=1e10).quench([0] * 14, [1]), "14 flavours"),
    (lambda: im.Solver(SEVEN, BATH, max_memory=1e10).greens_function(), "14 flavours"),
    (lambda: im.Solver(SEVEN, BATH, max_memory=1e10).relaxation(n(0), [0] * 14), "14 flavours"),
    (lambda: im.dmft.run(im.dmft.BetheLattice(), SEVEN, beta=1, max_memory=1e10), "14 flavours"),
    (
        lambda: im.DMFTSolver([("a", 14)], 1, OMEGA, max_memory=1e10).solve({"a": 0}, {"a": 0}, 0),
        "14 flavours",
    ),
    (lambda: sum(map(n, range(14))) ** 64, "factors"),
    (lambda: im.Solver(im.anderson(1), BATH).quench((1, 0), [1e9]), "radians"),
    (lambda: im.Solver(im.anderson(1), None).quench((1, 0), [1e9]), "radians"),
    (lambda: im.Solver(im.anderson(1e12), BATH).quench((1, 0), [1]), "radians"),
    (lambda: im.Solver(im.anderson(1e40), BATH).greens_function(), "limit"),
    (lambda: im.Solver(im.anderson(1, pair_loss=1e12), BATH).steady_state(), "radians"),
    (
        lambda: im.Solver(im.HamiltonianChannel(lambda t: np.sin(1e9 * t) * n(0)), BATH).quench(
            [1], [1]
        ),
        "too fast",
    ),
    (lambda: im.anderson(1e300), "limit of its size"),
    (lambda: im.anderson(10**400), "limit of its size"),
    (lambda: 10**400 * n(0), "limit of their size"),
    (lambda: im.SemicircularBath(1e-300, beta=1), "limit of its size"),
    (lambda: im.HamiltonianChannel(1e50 * n(0) * 1e50), "term of size"),
]


@pytest.mark.parametrize(("call", "message"), CASES)
def test_call_past_a_limit_is_refused(call, message):
    with pytest.raises((im.InputError, im.MemoryLimitError), match=message):
        call()


JOB = """
channel = { type = "anderson", U = 1 }
bath = { type = "lorentzian", gamma = 0.4, width = 1.5, beta = 0 }
spectrum = { omega = { start = 0, stop = 1, points = 2000000 } }
"""
POWER = f"({' + '.join(f'n({a})' for a in range(14))})**64"
JOBS = {
    "With 10000 points": JOB + "sweep.channel.U = { start = 0, stop = 1, points = 10000 }",
    "factors": JOB.replace('"anderson", U = 1', f'"hamiltonian", hamiltonian = "{POWER}"'),
    "limit of its size": JOB.replace("U = 1", "U = " + "9" * 400),
    "thousands of digits": JOB.replace("U = 1", "U = " + "9" * 5000),
    "nested more than": JOB + "solver.tol = " + "[" * 5000 + "]" * 5000,
    "20 deep": JOB + "a." * 5000 + "a = 1",
    "cannot be read": JOB.replace(
        'type = "lorentzian", gamma = 0.4, width = 1.5', 'file = "~nobody-here/x"'
    ),
}


@pytest.mark.parametrize("message", JOBS)
def test_job_past_a_limit_gets_one_line(tmp_path, capsys, message):
    (tmp_path / "job.toml").write_text(JOBS[message])
    assert main(["run", str(tmp_path / "job.toml"), "--output", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_mutated_tables_formulas_and_jobs_end_in_a_result_or_an_input_error(root):
    command = [sys.executable, root / "tests/fuzzing.py", "1500"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_manual_states_every_limit(root):
    page = (root / "docs/limits.md").read_text("utf-8")
    for name, value in vars(limits).items():
        if name.isupper():
            forms = (
                f"{value:,}",
                f"{value:g}".replace("e+0", "e").replace("e+", "e"),
                f"{value / 1e6:g} MB",
            )
            assert any(form in page for form in forms), name
