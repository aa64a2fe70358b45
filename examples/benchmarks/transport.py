"""The Kondo dot's dI/dV and Fano factor, and the cost of a Floquet state and of G(t, t′).

Name some of `PARTS` to run only those. The times are CPU times.
"""

import sys
import time

import numpy as np
from tools import row

import impurity_im as im
from impurity_im import n


def cpu(work):
    start = time.process_time()
    return work(), time.process_time() - start


def kondo(V, tol):
    """Γ = 1, and Z = 0.128."""
    leads = sum(im.FlatBath(0.5, 20, 1, beta=500, mu=x * V / 2) for x in (1, -1))
    return im.Solver(im.anderson(8), leads, tol=tol, max_time=300)


def anomaly():
    row("V", "dI/dV in e²/h", "`error`", "Builder", "Seconds")
    for V in np.geomspace(0.002, 4, 20):
        found, seconds = cpu(kondo(V, 0.018 / (1 + min(V / 0.1, 5))).conductance)
        row(V, f"{found.value:.4f}", found.error, found.builder, seconds)


def fano():
    """The noise over the current that is scattered back."""
    row("V", "Fano factor", "Error", "Seconds")
    for V in (0.5,):
        (noise, current), seconds = cpu(
            lambda V=V: (kondo(V, 0.05).noise(), kondo(V, 0.01).current())
        )
        back = V / np.pi - current.value
        factor = noise.value / back
        row(V, factor, factor * (noise.error / noise.value + current.error / back), seconds)


def floquet():
    """The quench runs for as many periods as it needs to come within tol of the state."""
    row("Γ", "Period", "`tol`", "Periods to settle", "Floquet seconds", "Quench seconds")
    drives = [(0.05, 2.0, 2e-3), (0.1, 2.0, 2e-3), (0.1, 2.0, 2e-4), (0.3, 0.5, 2e-3)]
    for gamma, period, tol in [*drives, (0.3, 2.0, 2e-3), (0.3, 10.0, 1e-2)]:
        lead = im.LorentzianBath(gamma / 2, 3.0, beta=3.0)
        drive = lead.driven(lambda t, period=period: np.sin(2 * np.pi * t / period))
        solver = im.Solver(im.anderson(2.0, -0.7), drive + lead, tol=tol)
        state, seconds = cpu(lambda solver=solver, period=period: solver.floquet(period))
        times = period * np.arange(round(25 / gamma / period))
        rough = im.Solver(solver.channel, solver.baths, builder=im.BalancedBuilder(1e-3))
        spin = rough.quench((1, 0), times).expect(n(0))
        count = np.flatnonzero(abs(spin - spin[-1]) > tol).max() + 1
        last = period * count + state.times
        longer = cpu(lambda x=solver, t=last: x.quench((1, 0), t))[1]
        row(gamma, period, tol, int(count), seconds, longer)


def two_time():
    row("Times", "Seconds")
    solver = im.Solver(
        im.anderson(2.0, -0.7),
        im.LorentzianBath(0.3, 3.0, beta=5.0),
        builder=im.BalancedBuilder(1e-6),
    )
    for count in (50, 100, 200, 400):
        row(count, cpu(lambda count=count: solver.two_time((0, 0), 0.2 * np.arange(count)))[1])


PARTS = {x.__name__: x for x in (anomaly, fano, floquet, two_time)}
for name in sys.argv[1:] or PARTS:
    PARTS[name]()
