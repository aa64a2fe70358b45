"""What each tuning constant does to the time, to the true miss and to `error`.

    python examples/benchmarks/calibrate.py natural.selection natural.search.warm_cut

An argument is a method, a record of its `parameters.py`, or one constant. Each constant that is
`tuned` or a `margin` is halved and doubled in turn, on several unlike models. The miss is the
distance from a solve with the constants as they are, at a fifth of `tol`. A constant is well chosen
if neither change is faster at the same miss, and its rule buys nothing if neither changes anything.
"""

import contextlib
import importlib
import sys
import time
import warnings

import attrs
import numpy as np
from tools import SMALL, row

import impurity_im as im

PACKAGES = {
    "natural": "impurity_im.influence.natural",
    "balanced": "impurity_im.influence.balanced",
    "mps": "impurity_im.influence.mps",
    "dmft": "impurity_im.dmft",
    "lattice": "impurity_im.influence.balanced.lattice",
}
FACTORS = (0.5, 2.0)
TIMES = np.linspace(0, 30, 121)


def spectrum(channel, bath, builder):
    def solve(tol):
        greens = im.Solver(channel, bath, tol=tol, builder=builder, max_time=60).greens_function()
        return greens.retarded_time(TIMES), greens.error

    return solve


def loop(U, **options):
    def solve(tol):
        bethe = im.dmft.BetheLattice(1.0)
        found = im.dmft.run(bethe, im.anderson(U), tol=tol, progress=False, **options)
        return found.greens_function.retarded_time(TIMES), found.error

    return solve


def lattice_quench(before, after, **options):
    def solve(tol):
        bethe = im.dmft.BetheLattice(2.0)
        start = im.dmft.run(bethe, im.anderson(before), progress=False, tol=5e-4, **options)
        found = im.dmft.quench(start, im.anderson(after), TIMES / 6, tol=tol, max_time=60)
        return found.density_matrix, found.error

    return solve


def models(method):
    """Pairs of a solve and its `tol`. None of them is among the checks of the manual."""
    if method == "dmft":
        cases = loop(1.5, beta=8.0), loop(3.6, beta=30.0), loop(2.2, beta=np.inf, filling=0.85)
        return [(x, 5e-3) for x in cases]
    if method == "lattice":
        cases = (0, 5, {}), (2, 4, {"mu": 0.4}), (0, 1, {})
        return [(lattice_quench(x, y, beta=10.0, **more), 3e-3) for x, y, more in cases]
    builder = {"mps": "itebd"}.get(method, method)
    one, two = im.anderson(1.6, -0.5, 0.05), im.kanamori(2, 1.5, 0.25, [-1.2, -0.9])
    cases = [(one, im.LorentzianBath(0.35, 2.0, 0.2, beta=6.0), 1e-2)]
    if method != "mps":
        cases.append((two, im.SemicircularBath(2.0, 0.6, beta=4.0), 3e-2))
        cases.append((one, im.SemicircularBath(1.5, 0.45, beta=np.inf), 5e-3))
    if method == "natural":
        gapped = sum(im.SemicircularBath(0.6, 0.3, x, beta=40.0) for x in (-1.3, 1.1))
        cases += [(one, gapped, 1e-2), (two, im.SemicircularBath(2.0, 0.6, beta=np.inf), 1e-2)]
    return [(spectrum(channel, bath, builder), tol) for channel, bath, tol in cases]


def constants(method, wanted):
    """The label, the record and the field of each number that was set by hand."""
    module = importlib.import_module(PACKAGES[method] + ".parameters")
    for name, record in vars(module).items():
        for field in attrs.fields(type(record)) if attrs.has(type(record)) else ():
            label = f"{method}.{name.lower()}.{field.name}"
            is_free = field.metadata.get("origin") in ("tuned", "margin")
            if (
                is_free
                and np.isscalar(getattr(record, field.name))
                and f"{label}.".startswith(f"{wanted}.")
            ):
                yield label, record, field


@contextlib.contextmanager
def scaled(record, field, factor):
    value = getattr(record, field.name)
    changed = max(round(factor * value), 1) if isinstance(value, int) else factor * value
    object.__setattr__(record, field.name, changed)  # the record is frozen to everyone else
    try:
        yield changed
    finally:
        object.__setattr__(record, field.name, value)


def measure(cases, truths):
    """For each model the seconds, and the miss over `tol` and over `error`."""
    found = []
    for (solve, tol), truth in zip(cases, truths, strict=True):
        start = time.process_time()
        values, error = solve(tol)
        miss = abs(values - truth).max()
        found.append((time.process_time() - start, miss / tol, miss / error))
    return np.array(found).T


def calibrate(method, chosen):
    cases = models(method)[: 1 if SMALL else None]
    truths = [solve(tol / (2 if SMALL else 5))[0] for solve, tol in cases]
    base = measure(cases, truths)
    row(f"{method}, as it is", "", 1.0, base[1].max(), base[2].max())
    for label, record, field in chosen:
        for factor in FACTORS:
            with scaled(record, field, factor) as value:
                try:
                    seconds, by_tol, by_error = measure(cases, truths)
                except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
                    row(label, value, "fails:", type(error).__name__, "")
                    continue
            ratio = np.exp(np.log(seconds / base[0]).mean())
            row(label, value, ratio, by_tol.max(), by_error.max())


if __name__ == "__main__":
    warnings.simplefilter("ignore", im.AccuracyWarning)
    names = [x for x in sys.argv[1:] if not x.startswith("-")] or list(PACKAGES)
    row("Constant", "Value", "Time, as a ratio", "Worst miss / tol", "Worst miss / error")
    for method in PACKAGES:
        if chosen := [x for name in names for x in constants(method, name)]:
            calibrate(method, chosen)
