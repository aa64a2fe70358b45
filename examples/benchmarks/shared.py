"""A diagonal problem, the same in a rotated basis, and with one influence for both flavours."""

import numpy as np
from scipy.stats import unitary_group
from tools import SMALL, row, timed

import impurity_im as im
from impurity_im import c

TURN, TOL = unitary_group.rvs(2, random_state=1), 5e-2 if SMALL else 2e-3


def model(turn):
    up, down = (sum(x * c(a) for a, x in enumerate(column.conj())) for column in turn.T)
    up, down = up.dagger() * up, down.dagger() * down
    return im.HamiltonianChannel(1.5 * up * down - 0.6 * up - 0.4 * down)


def seconds_and_g(turn, baths):
    options = {"tol": TOL, "max_time": 20}
    return timed(lambda: im.Solver(model(turn), baths, **options).greens_function(), repeats=2)


row("β", "Given as", "Builder", "`error`", "Seconds", "Ratio", "Change in G(i)")
for beta in (10.0, np.inf):
    own = [im.SemicircularBath(2, 0.6, 0.2, beta=beta), im.LorentzianBath(0.4, 2, -0.3, beta=beta)]
    plain, truth = seconds_and_g(np.eye(2), own)
    row(beta, "diagonal", truth.builder, truth.error, plain, 1.0, "")
    turned = sum(bath.coupled_to(v) for bath, v in zip(own, TURN.T, strict=True))
    whole = (im.BalancedBuilder() if beta < np.inf else im.NaturalBuilder()).build(turned)
    for name, baths in (("rotated", turned), ("one influence", whole)):
        seconds, found = seconds_and_g(TURN, baths)
        change = abs(found.retarded([1j]) - TURN @ truth.retarded([1j]) @ TURN.conj().T).max()
        row(beta, name, found.builder, found.error, seconds, seconds / plain, change)
