"""Laws for a lattice out of equilibrium: its quenches, and its steady states."""

import numpy as np

import impurity_im as im
from impurity_im import c, n

from .draws import LABELS, decades
from .verdicts import judged

MAX_TIME = 40.0  # for each quench or solve


class Drawn:
    """A Hubbard model with the hopping `unit`. With `sign` = −1 it is the particle-hole mirror."""

    def __init__(self, rng):
        self.unit = decades(rng, 1e-9, 1e6) if rng.random() < 0.3 else 1.0
        self.beta, self.mu = decades(rng, 0.2, 10), rng.uniform(-1.5, 1.5) * (rng.random() < 0.7)
        self.before = rng.choice([0.0, rng.uniform(-1, 4), rng.uniform(6, 10)], p=[0.3, 0.55, 0.15])
        self.after, self.field = rng.uniform(-3, 7), rng.uniform(0, 0.5) * (rng.random() < 0.3)
        self.ramp = decades(rng, 0.1, 3) * (rng.random() < 0.4)
        self.pulse = rng.choice([0, rng.uniform(-0.6, 0.4), 1j * rng.uniform(0, 1.5)])
        self.loss = decades(rng, 0.03, 2) * (rng.random() < 0.3)
        self.lead = (
            decades(rng, 0.1, 0.6),
            decades(rng, 2, 8),
            decades(rng, 0.3, 5),
            rng.uniform(-1, 1),
        )
        self.has_lead, self.end = rng.random() < 0.25, decades(rng, 0.5, 6)
        self.tol = decades(rng, 2e-3, 2e-2)
        LABELS.append(str(vars(self)))

    def hamiltonian(self, U, unit, sign=1):
        return unit * (U * (n(0) - 0.5) * (n(1) - 0.5) + sign * self.field * (n(0) - n(1)))

    def jumps(self, unit, sign=1):
        pair = (unit * self.loss) ** 0.5 * c(0) * c(1)
        return [pair if sign > 0 else pair.dagger()] * bool(self.loss)

    def reservoir(self, unit, sign=1):
        gamma, width, beta, mu = self.lead
        return im.LorentzianBath(unit * gamma, unit * width, beta=beta / unit, mu=sign * unit * mu)

    def loop(self, unit, sign=1, channel=None, **options):
        channel = channel or im.HamiltonianChannel(self.hamiltonian(self.before, unit, sign))
        options |= {"beta": self.beta / unit, "mu": sign * unit * self.mu, "max_time": MAX_TIME}
        bethe = im.dmft.BetheLattice(2 * unit)
        return im.dmft.run(bethe, channel, **{"tol": self.tol / 2, **options}, progress=False)

    def quench(self, unit, sign=1, start=None, **options):
        def hamiltonian(t):
            share = np.sin(np.pi / 2 * min(t * unit / self.ramp, 1)) ** 2
            return self.hamiltonian(self.before + share * (self.after - self.before), unit, sign)

        def hopping(t):
            return np.exp(self.pulse * np.sin(2 * t * unit) ** 2)

        local = hamiltonian if self.ramp else self.hamiltonian(self.after, unit, sign)
        return im.dmft.quench(
            start or self.loop(unit, sign),
            im.LindbladChannel(local, self.jumps(unit, sign)),
            np.linspace(0, self.end, 13) / unit,
            hopping=hopping if self.pulse else None,
            reservoirs=self.reservoir(unit, sign) if self.has_lead else None,
            **{"tol": self.tol, "max_time": MAX_TIME, **options},
        )


def finer(rng):
    """The error covers the distance from a run that is several times as exact."""
    model = Drawn(rng)
    start = model.loop(1.0, tol=model.tol / 4)
    one = model.quench(1.0, start=start)
    other = model.quench(1.0, start=start, builder=im.BalancedBuilder(one.settings["cut"] / 10))
    yield abs(one.density_matrix - other.density_matrix).max(), one.error
    yield abs(one.kinetic_energy - other.kinetic_energy).max(), 4 * one.error


def mirror(rng):
    model = Drawn(rng)
    one, other = model.quench(model.unit), model.quench(1.0, -1, tol=model.tol / 2)
    allowed = one.error + other.error
    yield abs(one.occupations + other.occupations - 1).max(), allowed
    yield abs(one.expect(n(0) * n(1)) - other.expect((1 - n(0)) * (1 - n(1)))).max(), allowed
    yield abs(one.kinetic_energy / model.unit - other.kinetic_energy).max(), 4 * allowed


def settles(rng):
    """A quench ends in the steady state that the loop finds."""
    model = Drawn(rng)
    model.pulse, model.has_lead, model.end = 0, True, 5 / model.lead[0]
    model.after = min(model.after, model.lead[1])
    channel = im.LindbladChannel(
        model.hamiltonian(model.after, model.unit), model.jumps(model.unit)
    )
    steady = model.loop(model.unit, channel=channel, reservoirs=model.reservoir(model.unit))
    result = model.quench(1.0)
    left = abs(result.density_matrix[-1] - result.density_matrix[-4]).max()
    miss = abs(result.density_matrix[-1] - steady.steady_state.density_matrix).max()
    yield miss, result.error + steady.error + left


def balance(rng):
    """The reservoir replaces the pairs that are lost, and the mirror has the opposite current."""
    model = Drawn(rng)
    loops = []
    for unit, sign in ((model.unit, 1), (1.0, -1)):
        channel = im.LindbladChannel(
            model.hamiltonian(model.after, unit, sign), model.jumps(unit, sign)
        )
        loops.append(model.loop(unit, sign, channel, reservoirs=model.reservoir(unit, sign)))
    one, other = loops
    lost = 2 * model.loss * one.steady_state.expect(n(0) * n(1))
    yield abs(one.current() / model.unit - lost), one.error
    yield abs(one.occupations + other.occupations - 1).max(), one.error + other.error


LAWS = (finer, mirror, settles, balance)


def verdict(seed):
    return judged(LAWS[seed % len(LAWS)], np.random.default_rng(seed))
