"""Finding a good reference by coarse solves, and whether the temperature matters.

The reference of docs/theory/selected-ci.md, Eq. (2), gets the fillings that a solve finds, and

    Z = 1 / (1 − Im Σ(iy) / y)

at the lowest y that the solve resolves.
"""

import math

import attrs
import numpy as np

from ....channels.operators import filled_flavours, sparse_matrix
from ....core.checks import Array
from ....core.tuning import TINY
from ..greens.block import GreensBlock
from ..model import Guess, Model
from ..parameters import SCALES, SEARCH
from ..resources import Resources
from .ground import GroundState
from .thermal import ThermalError, thermal_error
from .thermofield import ThermofieldState


@attrs.frozen(eq=False)
class Plan:
    """`thermal` is what taking the ground state for the Gibbs state would cost, if known."""

    guess: Guess
    thermal: ThermalError | None = None


def atomic_guess(model: Model) -> Guess:
    """From the atom, heated by as much as the bath broadens it."""
    energies = sparse_matrix(model.hamiltonian, model.flavours).diagonal().real
    weights = np.exp((energies.min() - energies) / (model.rate + 1 / max(model.beta, TINY)))
    fillings = weights @ filled_flavours(model.flavours) / weights.sum()
    return Guess(fillings[model.distinct], np.ones(len(model.distinct)))


def search_cold(resources: Resources, model: Model, guess: Guess) -> Plan:
    """Give the reference the ground state's fillings and quasiparticle weights.

    Each round can see a little further down in energy, so a small Kondo scale takes several.
    """
    least = float(np.clip(2 / (model.beta * model.rate), SEARCH.least_weight, 1))
    for _ in range(SEARCH.cold_rounds):
        state = GroundState(resources, model, guess, decays=False)
        weight = float(guess.weights.min())
        cut = SEARCH.search_cut * weight
        if weight > least:
            cut *= float(np.clip(weight / SEARCH.tiny_weight, SEARCH.most_finer, 1))
        fillings = state.occupations(cut)[model.distinct]
        if abs(fillings - guess.fillings).max() > SEARCH.cold_filling:
            guess = attrs.evolve(guess, fillings=fillings)
            continue
        y = state.scales.low * np.array(SEARCH.slope_heights)
        local = _local_energies(state, cut, y)
        earlier, guess = guess, Guess(fillings, _weights(local, y, least))
        # There a Z that keeps falling is a free moment's, whose Kondo scale no round would reach.
        if model.has_pseudogap and guess.weights.min() <= SEARCH.unscreened:
            return Plan(attrs.evolve(guess, weights=np.ones(len(fillings))))
        if (guess.weights > SEARCH.settled_weight * earlier.weights).all():
            is_doubtful = guess.weights.min() < SEARCH.doubtful_weight
            if is_doubtful and model.flavours >= SCALES.hunds_flavours:
                cut, local = _converged(state, cut, y, local, least)
                guess = Guess(state.occupations(cut)[model.distinct], _weights(local, y, least))
            if model.beta == math.inf:
                return Plan(guess, ThermalError())
            if math.pi / model.beta < y[0]:
                return Plan(guess, thermal_error(state, cut, y, local, guess.weights))
            break
        if resources.deadline.has_passed():  # so the solve will end with its first run, and warn
            break
    return Plan(guess, ThermalError() if model.beta == math.inf else None)


def _weights(local: Array, y: Array, least: float) -> Array:
    return np.clip(1 / (1 - np.minimum(local[0].imag, 0) / y[0]), least, 1)


def _converged(
    state: GroundState, cut: float, y: Array, local: Array, least: float
) -> tuple[float, Array]:
    """The cut at which Z has stopped moving, with h + Σ there.

    Truncation pulls a cooled state towards its reference, and pulls least if that has the true Z.
    In a Hund's metal, Z comes from soft spin flips, and a coarse cut gives twice too much.
    """
    while state.amplitudes < SEARCH.most_rows:
        cut, before = cut / SEARCH.cut_ratio, _weights(local, y, least)
        local = _local_energies(state, cut, y)
        if (_weights(local, y, least) > SEARCH.converged_weight * before).all():
            break
    return cut, local


def _local_energies(state: GroundState, cut: float, y: Array) -> Array:
    """The diagonal of h + Σ(iy), for each kind of flavour."""

    def diagonal(block: GreensBlock) -> Array:
        for recurrence in block.recurrences:
            recurrence.extend(2 * recurrence.steps_for(y[0]))
        return np.einsum("yii->iy", block.local(1j * y))

    flavours = np.concatenate(state.model.families).tolist()
    found = dict(zip(flavours, np.concatenate(state.each_block(cut, diagonal)), strict=True))
    return np.column_stack([found[a] for a in state.model.distinct])


def search_warm(
    resources: Resources, model: Model, guess: Guess, beta: float, cut: float | None = None
) -> ThermofieldState:
    """A state whose reference has about the fillings of the Gibbs state at this `cut`."""
    cut = cut or SEARCH.warm_cut
    allowed = SEARCH.warm_filling * math.sqrt(cut / SEARCH.warm_cut)
    for _ in range(SEARCH.warm_rounds):
        state = ThermofieldState(resources, model, guess, beta, decays=False)
        fillings = state.occupations(cut)[model.distinct]
        if abs(fillings - guess.fillings).max() < allowed:
            break
        guess = attrs.evolve(guess, fillings=fillings)
    if guess.suits_eigenstates(model, beta):
        return ThermofieldState(resources, model, attrs.evolve(guess, fillings=fillings), beta)
    state.decays = True  # which the cooling does not depend on
    return state
