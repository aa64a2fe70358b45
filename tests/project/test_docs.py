"""The manual's code, and every example at a small size."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import impurity_im as im
from impurity_im.cli.document import swept
from impurity_im.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/**/*.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_code_of_a_page_runs(page, tmp_path):
    python(tmp_path, "-W", "error::UserWarning", "-c", "\n".join(blocks(page, "python")))


@pytest.mark.parametrize("job", [x for p in PAGES for x in blocks(p, "toml") if "[channel]" in x])
def test_job_of_the_manual_runs(job, tmp_path):
    (tmp_path / "job.toml").write_text(job, "utf-8")
    assert main(["run", str(tmp_path / "job.toml"), "--output", str(tmp_path)]) == 0


def test_bath_of_the_manual_registers_in_under_20_lines(tmp_path):
    code, entry = (blocks(ROOT / "docs/extending.md", x)[0] for x in ("python", "toml"))
    assert len((code + entry).splitlines()) < 20
    (tmp_path / "my_baths.py").write_text(code)
    (info := tmp_path / "mine-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        entry.replace("project.entry-points.", "").replace('"', "")
    )
    job = (
        'channel = {type = "anderson", U = 1}\nbath = {type = "gaussian", gamma = 0.3, beta = 2}\n'
    )
    (tmp_path / "job.toml").write_text(job + "solver.tol = 1e-2\nsteady_state = {}\n")
    python(tmp_path, "-m", "impurity_im", "run", "job.toml")


def test_links_lead_somewhere_and_every_public_name_is_listed():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    listed = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {*im.__all__, *im.dmft.__all__} - listed == {"__version__"}
    extending = set(re.findall(r"\w+", (ROOT / "docs/extending.md").read_text("utf-8")))
    assert set(im.extend.__all__) <= extending


def test_program_of_the_first_release_still_runs(tmp_path):
    python(tmp_path, "-W", "error::UserWarning", ROOT / "tests/release_0_1.py")


def test_program_of_the_second_release_still_runs_and_opens_what_it_stored(tmp_path):
    program, stored = ROOT / "tests/release_182ee21.py", ROOT / "tests/data/182ee21"
    python(tmp_path, "-W", "error::UserWarning", program, "write", tmp_path)
    for folder in (tmp_path, stored):
        python(tmp_path, "-W", "error::UserWarning", program, "read", folder)


LONG = (
    "srvo3",
    "mott_transition",
    "josephson",
    "hubbard_spectrum",
    "neel",
    "ruthenate",
    "zero_bias_anomaly",
    "photo_doping",
    "interaction_quench",
    "lossy_lattice",
)


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.long] * (x.stem in LONG))
        for x in sorted(ROOT.glob("examples/*.toml"))
    ],
)
def test_example_job_draws_its_figure(job, tmp_path, monkeypatch):
    """Roughly, and at the last two points of a sweep."""
    monkeypatch.setattr(
        "impurity_im.cli.job.swept", lambda table: {k: x[-2:] for k, x in swept(table).items()}
    )
    text = re.sub(r"(?m)^tol = .*", "tol = 0.1", job.read_text("utf-8"))
    (tmp_path / "job.toml").write_text(text, "utf-8")
    assert main(["run", str(tmp_path / "job.toml"), "--output", str(tmp_path)]) == 0
    assert (tmp_path / "plot.png").exists()


@pytest.mark.parametrize(
    "name",
    [
        "spin_relaxation",
        "convergence",
        "current_voltage",
        "dmft_own_loop",
        "kondo_forming",
        "dc_field",
    ],
)
def test_example_script_draws_its_figure(name, tmp_path):
    python(tmp_path, ROOT / "examples" / f"{name}.py", "--small", "--output", tmp_path)
    assert (tmp_path / f"{name}.png").exists()


def test_kernel_benchmark_still_fits_the_package_s_insides(tmp_path):
    python(tmp_path, ROOT / "examples/benchmarks/kernel.py", "--small")


def test_calibration_varies_a_constant_both_ways():
    script, name = ROOT / "examples/benchmarks/calibrate.py", "balanced.modes.widening"
    printed = subprocess.check_output([sys.executable, script, name, "--small"], text=True)
    assert printed.count(name) == 2 and "fails" not in printed


def test_examples_in_the_docstrings_hold():
    finder, runner, count = doctest.DocTestFinder(), doctest.DocTestRunner(), 0
    for value in [getattr(x, name) for x in (im, im.dmft) for name in x.__all__]:
        if inspect.isclass(value) or inspect.isfunction(value):
            for test in finder.find(value, globs={"im": im, "np": np}):
                count += runner.run(test).attempted
    assert count and not runner.failures
