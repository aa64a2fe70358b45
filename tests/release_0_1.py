"""A user's program for impurity-im 0.1.0, with a subclass of each abstract class.

It follows that release's manual, and runs there as it stands. So it must never be edited.
"""

import tempfile
from pathlib import Path

import attrs
import numpy as np
from scipy.integrate import quad
from scipy.special import expit

import impurity_im as im
from impurity_im.testing import BuilderContract, PropagatorContract


@attrs.frozen
class Peak(im.Bath):
    gamma: float
    filling: float = 0.0  # a name that the package must leave to its users

    def spectral_density(self, omega):
        return self.gamma / np.pi / (1 + (omega / 2) ** 2)

    def features(self):
        return [-2.0, 0.0, 2.0]


@attrs.frozen
class Leaky(im.ImpurityChannel):
    level: float
    loss: float = 0.0

    driven = False

    def hamiltonian_at(self, time):
        return self.level * im.n(0)

    def jumps_at(self, time):
        return [self.loss**0.5 * im.c(0)]


@attrs.frozen
class ByTemperature(im.InfluenceBuilder):
    def build(self, bath):
        builder = im.ITEBDBuilder(0.05, 1e-13) if bath.beta > 1 else im.BalancedBuilder()
        return builder.build(bath)


@attrs.frozen
class Finer(im.BalancedBuilder):
    def build(self, bath):
        return im.BalancedBuilder(1e-6).build(bath)


class Host(im.Propagator):
    xp = np

    def to_host(self, array):
        return np.array(array)


def retarded(omega, loss):
    return 1 / (omega + 0.3 + 0.5j * loss - 0.8 / (omega + 2j))


def occupation(beta, loss):
    def filled(omega):
        density = Peak(0.4, beta=beta).spectral_density(omega)
        return density * expit(-beta * omega) * abs(retarded(omega, loss)) ** 2

    return quad(filled, -np.inf, np.inf)[0]


def main():
    for beta, builder in [(0.5, ByTemperature()), (2, ByTemperature()), (2, Finer()), (2, None)]:
        for loss in (0.0, 0.3):
            solver = im.Solver(
                Leaky(-0.3, loss), Peak(0.4, beta=beta), builder=builder, propagator=Host()
            )
            greens = solver.greens_function()
            assert abs(greens.retarded([0.5j])[0, 0, 0] - retarded(0.5j, loss)) < 2e-3
            for state in (greens.steady_state, solver.steady_state(method="power")):
                assert abs(state.expect(im.n(0)) - occupation(beta, loss)) < 2e-3
                assert abs(state.current(0, 0) - loss * state.expect(im.n(0))) < 2e-3
            later = solver.quench(greens.steady_state, [1.0])
            assert abs(later.expect(im.n(0))[0] - occupation(beta, loss)) < 2e-3
    assert isinstance(solver.builder, im.InfluenceBuilder)
    with tempfile.TemporaryDirectory() as folder:
        contract = type("Mine", (BuilderContract,), {"subject": ByTemperature()})()
        contract.test_free_level_matches_one_damped_site()
        contract.test_saved_influence_stands_in_for_its_bath(Path(folder))
        greens.save(Path(folder, "greens.h5"))
        assert im.load(Path(folder, "greens.h5")).error == greens.error
    type("Mine", (PropagatorContract,), {"subject": Host()})().test_arrays_come_back_unchanged()


if __name__ == "__main__":
    main()
