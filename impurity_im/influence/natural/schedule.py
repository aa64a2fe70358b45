"""The schedule of cutoffs: which state the natural builder takes, and how its cut falls.

Each run starts from the determinants of the last. The solver reads the error from the distances
between successive runs; see docs/theory/error.md.
"""

import math
from collections.abc import Generator

import attrs

from ...core.errors import ConvergenceError, OutOfReach
from ..maps import Maps, Truncation, Verdict
from ..problem import Problem, Task
from ..scales import weakest_rate
from .forecast import require_reach
from .map import NaturalMap
from .model import Guess, Model
from .parameters import SCHEDULE, SEARCH
from .resources import Resources
from .sharpening import needs_sharpening, require_progress
from .states.ground import GroundState
from .states.mixture import gapped_mixture
from .states.protocol import EquilibriumState, Unfinished
from .states.search import Plan, atomic_guess, search_cold, search_warm
from .states.thermal import ThermalError
from .states.thermofield import ThermofieldState
from .warm_start import NAME, NaturalStart


def falling_cuts(
    problem: Problem, model: Model, fixed_cut: float | None, cools: bool = True
) -> Maps:
    """Unless it `cools`, it ends at once where the ground state will not do."""
    resources = Resources(
        problem.communicator, problem.propagator, problem.memory_limit, problem.deadline
    )
    tol = problem.tol
    if fixed_cut:
        tol = SCHEDULE.fixed_factor * fixed_cut**SCHEDULE.fixed_power
        model = attrs.evolve(model, tol=tol)
    model = model.adapted()
    state, thermal = _first_state(resources, model, problem, tol, cools)
    if fixed_cut:
        start = _start_of(model, state).with_run(state.kept)
        yield NaturalMap(problem, state, fixed_cut, Truncation(None), tol, thermal, start)
        return
    route: _Route | None = _Route(state, thermal)
    while route:
        route = yield from _cuts_on(route, problem, resources, model, cools)


@attrs.frozen(eq=False)
class _Route:
    """A state, what it lacks of the Gibbs state, and its first cut if that is already known."""

    state: EquilibriumState
    thermal: ThermalError = attrs.field(factory=ThermalError)
    cut: float | None = None


def _start_of(model: Model, state: EquilibriumState) -> NaturalStart:
    group = model.group.salts.tolist(), model.group.flips
    return NaturalStart(
        (state.layout, model.kinds.tolist(), model.lattice, group),
        state.next_guess() and state.guess,
        is_cooled=state.beta < math.inf,
        is_sharpened=state.scales.is_sharp,
    )


def _cuts_on(
    route: _Route, problem: Problem, resources: Resources, model: Model, cools: bool
) -> Generator[NaturalMap, Verdict, _Route | None]:
    """It returns another route, if this one proves not to reach `tol`."""
    state, thermal, tol = route.state, route.thermal, problem.tol
    start = _start_of(model, state)
    first_cut = SCHEDULE.first_eigen_cut if state.has_eigenstates else SCHEDULE.first_cut
    cut, expected = route.cut or first_cut, tol if route.cut else max(tol, SCHEDULE.first_accuracy)
    earlier: NaturalStart | None = None if route.cut else problem.warm_start.of(NAME)
    if is_warm := bool(earlier and earlier.layout == start.layout):
        assert earlier
        cut, expected = earlier.cut_for(tol, first_cut), tol
        start = attrs.evolve(start, error=earlier.error_at(cut), finest=earlier.finest)
        if not problem.is_trial:
            cut = min(earlier.two_runs_before(cut), first_cut)
            expected = min(SCHEDULE.expected_gain * tol, SCHEDULE.restart_accuracy)
        state.kept = earlier.determinants_for(cut)
    verdicts: list[Verdict] = []
    before, goal = Unfinished(), (problem.series and problem.series.goal) or tol
    while cut >= SCHEDULE.finest_cut and sum(x.failed for x in verdicts) < SCHEDULE.most_failures:
        truncation = _truncation(state, cut, problem.tasks != {Task.STEADY_STATE})
        truncation = attrs.evolve(truncation, begins_anew=all(x.failed for x in verdicts))
        run = NaturalMap(
            problem, state, cut, truncation, expected, thermal, start.with_run(state.kept)
        )
        run.is_warm = is_warm
        verdicts.append(verdict := (yield run))
        is_off = model.is_in_time and run.thermal_error > SCHEDULE.thermal_share * tol
        if (verdict.failed or is_off) and thermal.in_time and state.next_guess():
            return _Route(_warm_state(resources, model, state.guess, cools))
        is_due = model.can_sharpen and needs_sharpening(state, verdicts, cut)
        if is_due and (found := _mixture(resources, model.sharpened(), problem, tol)):
            return _Route(*found, cut * SCHEDULE.cut_ratio)
        start = attrs.evolve(start.with_run(state.kept.copy()), guess=state.next_guess())
        if problem.deadline.seconds is None:
            require_reach(verdicts, goal, problem.communicator.size)
        require_progress(state, verdicts, cut)
        gained = min(verdict.truncation / SCHEDULE.expected_gain, expected / SCHEDULE.least_gain)
        expected = max(tol, gained)
        is_small = verdict.amplitudes < SCHEDULE.small_basis
        cut /= SCHEDULE.cut_ratio if is_small else math.sqrt(SCHEDULE.cut_ratio)
        before, (state, cut) = state.unfinished, _next_state(resources, state, cut, before, is_off)
    return None


def _next_state(
    resources: Resources, state: EquilibriumState, cut: float, before: Unfinished, is_smeared: bool
) -> tuple[EquilibriumState, float]:
    """A colder state, or one on a better reference, if a finer `cut` alone would not do.

    Its spectrum `is_smeared` by too much if it has not been cooled far enough.
    """
    model, now, guess = state.model, state.unfinished, state.next_guess()
    if guess is None:
        return state, cut
    # Truncation splits a degenerate state too, but by another amount at each cut.
    is_unresolved = now.is_near(before) or now.memory > SCHEDULE.unresolved_memory
    if is_smeared or (is_unresolved and now.error > SCHEDULE.remainder_share * model.tol):
        return _colder(resources, state, guess, cut)
    if state.reference_error > SCHEDULE.reference_error_share * model.tol:
        better: EquilibriumState = (
            GroundState(resources, model, guess)
            if state.beta == math.inf
            else ThermofieldState(resources, model, guess, state.beta)
        )
        better.kept = state.kept.copy()
        return better, cut
    return state, cut


def _colder(
    resources: Resources, state: EquilibriumState, guess: Guess, cut: float
) -> tuple[EquilibriumState, float]:
    """The next state on the way to the model's temperature, and a cut that suits it.

    Truncation moves each level by about cut × rate. That must stay far below T, or successive
    cuts would agree on the wrong one of two near levels.
    """
    model = state.model
    if state.beta * model.rate >= SCHEDULE.last_beta:
        if state.unfinished.error <= model.tol:
            return state, cut
        raise OutOfReach(
            f"the impurity's state still changes at T = {1 / state.beta:.1e}, below which it is "
            "not cooled. It has levels that are all but degenerate. Make them equal, move them "
            "apart, or give a finite beta"
        )
    is_unresolved = state.unfinished.memory > SCHEDULE.unresolved_memory
    factor = SCHEDULE.far_colder if is_unresolved else SCHEDULE.colder
    beta = min(factor * state.beta, model.beta)
    finest = SCHEDULE.first_cut * SCHEDULE.first_beta / (beta * model.rate)
    return search_warm(resources, model, guess, beta, finest), min(cut, finest)


def _truncation(state: EquilibriumState, cut: float, is_in_time: bool) -> Truncation:
    """Where a dropped state can be resonant, its amplitude counts, and not its weight.

    Successive cuts can then agree by chance, so the error is held above a multiple of √cut.
    """
    model = state.model
    if model.is_discrete:
        factor = SCHEDULE.resonant_dynamics if is_in_time else SCHEDULE.resonant_state
        return Truncation(min(factor * math.sqrt(cut), 0.5))
    weakest = weakest_rate(model.kernels)
    decay = SCHEDULE.warm_decay * math.sqrt(cut) * weakest * (state.beta < math.inf)
    if state.next_guess() and model.is_metal:  # a Kondo peak has little weight to lose
        decay += cut * weakest * min(state.guess.weights.min() ** -2, SCHEDULE.kondo_decay)
    decay *= SCHEDULE.eigen_decay if state.has_eigenstates else 1
    scaled = min(SCHEDULE.cut_scale * cut, 0.5)
    return Truncation(scaled, false_decay=decay, is_extrapolated=state.extrapolates(cut))


def _first_state(
    resources: Resources, model: Model, problem: Problem, tol: float, cools: bool
) -> tuple[EquilibriumState, ThermalError]:
    """On ground states if they will do, with the error that this leaves."""
    is_imaginary, earlier = problem.axis == "imaginary", problem.warm_start.of(NAME)
    own = model.sharpened() if earlier and earlier.is_sharpened else model
    if found := _mixture(resources, own, problem, tol):
        return found
    plan = Plan(atomic_guess(model))
    is_cold_metal = model.is_metal and model.beta * model.rate > SEARCH.cold_metal
    if earlier and earlier.guess and len(earlier.guess.fillings) == len(model.distinct):
        plan = Plan(
            Guess(earlier.guess.fillings, (earlier if is_cold_metal else plan).guess.weights)
        )
    if is_cold_metal and not _keeps_reference(problem, earlier):
        plan = search_cold(resources, model, plan.guess)
    if plan.thermal is not None:
        error = max(plan.thermal.in_time, plan.thermal.relative * is_imaginary)
        if error <= SCHEDULE.thermal_share * tol:
            return GroundState(resources, model, plan.guess), plan.thermal
    return _warm_state(resources, model, plan.guess, cools), ThermalError()


def _mixture(
    resources: Resources, model: Model, problem: Problem, tol: float
) -> tuple[EquilibriumState, ThermalError] | None:
    if Task.CORRELATOR in problem.tasks:
        return None
    if problem.axis == "imaginary" and model.beta < math.inf:
        # A weight at the Fermi level changes G(iω₀) by β/π times itself.
        tol *= min(math.pi / max(model.beta * model.rate, 1), 1)
    found = gapped_mixture(resources, model, tol)
    return found and (found[0], ThermalError(found[1]))


def _keeps_reference(problem: Problem, earlier: NaturalStart | None) -> bool:
    """Once a loop's Δ has about settled, a trial is cooled as the last solve was, with its Z."""
    is_settled = problem.series and problem.series.is_trial and not problem.series.is_early
    return bool(is_settled and earlier and earlier.is_cooled)


def _warm_state(resources: Resources, model: Model, guess: Guess, cools: bool) -> ThermofieldState:
    if not cools:
        raise ConvergenceError("The model is too warm for its ground state to stand in.")
    hottest = SCHEDULE.hottest_phase / model.scales(1.0, math.inf).high
    return search_warm(
        resources, model, guess, max(min(model.beta, SCHEDULE.first_beta / model.rate), hottest)
    )
