"""What a metal's ground state, or a cooling that has ended early, lacks of the Gibbs state.

Next to the Fermi level those are a Fermi liquid's T² terms, which a coarse solve tells. But T also
smears every threshold of the spectrum, such as the sharp edge of a Hubbard band. Each pair of
particle and hole that goes with it has its 1 / t turned into πT / sinh πTt. That is taken as

    Σ(ω) → [Σ(ω + πT) + Σ(ω − πT)] / 2,        or        Σ(t) → Σ(t) cos πTt,

which gives ω² its term π²T² exactly. See docs/theory/error.md.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ....channels.operators import filled_flavours
from ....core.checks import Array
from ....numerics.exponentials import ExponentialSum
from ..greens.dyson import realised
from ..greens.fit import SelfEnergy
from ..model import Model
from ..parameters import SEARCH
from .ground import GroundState
from .multiplets import Multiplets

_SOMMERFELD = 6 * math.pi  # δn = (π² T² / 6) ∂A/∂ω, with G read at πT and 2πT
_TIMES = np.geomspace(1e-2, 1e6, 1500)  # in 1 / Γ


@attrs.frozen
class ThermalError:
    """In ρ and G(t), and in G(iω_n) over its largest value, as far as a coarse solve tells.

    `smearing` is the πT that the state lacks or has too much, and the Hartree term moves the levels
    by `shift`. What those two do is known only with the spectrum.
    """

    in_time: float = 0.0
    relative: float = 0.0
    smearing: float = 0.0
    shift: float = 0.0

    @classmethod
    def of_cooling(cls, model: Model, beta: float) -> "ThermalError":
        """For one that has ended at `beta`, short of the model's. It has its own error in ρ."""
        if model.is_discrete or beta >= model.beta:
            return cls()
        return cls(smearing=math.pi * math.sqrt(beta**-2 - model.beta**-2))

    def in_greens(self, model: Model, sigmas: Sequence[SelfEnergy], horizon: float) -> float:
        """What they add to the error of G(t) up to the `horizon`, for each family's Σ."""
        times, found = _times(model, horizon), 0.0
        for family, sigma in zip(model.families, sigmas, strict=True):
            poles = np.r_[sigma.poles + self.smearing, sigma.poles - self.smearing]
            smeared = SelfEnergy(sigma.static, poles, np.tile(sigma.residues / 2, (2, 1, 1)))
            moved = attrs.evolve(sigma, static=sigma.static + self.shift * np.eye(len(family)))
            bath = model.bath_of(family)
            cold, *warm = (realised(bath, x)(times)[:, 0] for x in (sigma, smeared, moved))
            found = max(found, float(abs(np.array(warm) - cold).sum(axis=0).max()))
        return found

    def in_correlator(self, model: Model, function: ExponentialSum, horizon: float) -> float:
        """The same for a correlator, which is itself smeared, by 1 − cos πTt at most."""
        times = _times(model, horizon)
        change = np.minimum((self.smearing * times) ** 2 / 2 + self.shift * times, 1)
        return float((abs(function(times)) * change).max())


def _times(model: Model, horizon: float) -> Array:
    return np.unique(np.minimum(_TIMES / model.rate, horizon))


def thermal_error(
    state: GroundState, cut: float, y: Array, local: Array, weights: Array
) -> ThermalError:
    """From a Fermi liquid's T² terms, and from the atom's levels that lie within reach of T."""
    model, first = state.model, math.pi / state.model.beta
    z = 1j * first * np.array([1, 2])
    delta = np.column_stack([model.stars[a].hybridization(z) for a in model.distinct])
    G = 1 / (z[:, None] / weights - local[0].real - delta)
    curvature = abs(np.diff(local, 2, axis=0)[0]) / (2 * (y[1] - y[0]) ** 2)
    scattering = curvature * first**2 * weights * abs(G[0]) / 2
    sommerfeld = abs(G[1] - G[0]) * first / _SOMMERFELD
    # A moment in a weak field is frozen at T = 0, and its flips hardly show in G.
    atom = Multiplets.of(model)
    held = atom.populations(state.density_matrix(cut))
    number = filled_flavours(model.flavours).sum(axis=1) @ abs(atom.states) ** 2
    top = held.argmax()
    due = held[top] * np.exp(-model.beta * abs(atom.energies - atom.energies[top]) / 2) - held
    frozen = due[(abs(number - number[top]) < 0.5) & (atom.labels != atom.labels[top])]
    moment = float(frozen.max(initial=0))
    relative = (2 * scattering / weights + sommerfeld).max()  # G² Im Σ, over G
    in_time = float(SEARCH.thermal_margin * (scattering + sommerfeld).max())
    shift = (model.flavours - 1) * model.interaction * float(sommerfeld.max())
    relative = float(SEARCH.thermal_margin * relative)
    return ThermalError(in_time + moment, relative + moment, first, shift)
