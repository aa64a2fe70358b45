"""The lattice's quench at falling cuts. Each run has the modes that suit the G of the last."""

import functools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from ....core.errors import ConvergenceError, Unstable
from ....numerics.krylov import Vector
from ....runtime import memory
from ...bethe import BetheQuench, Trajectory
from ..map import NAME
from ..modes import BalancedKernel, Modes, cost_of
from .compression import Compression, Encountered, outer, twice
from .equation import probe_strengths
from .evolution import Evolution
from .hierarchy import Hierarchy, size_of_run
from .parameters import PROBES, RUN
from .past import Preparation
from .spectrum import Support, past_baths
from .table import ValueTable
from .taper import keeps_order


def trajectories(
    problem: BetheQuench, error: Callable[[], float], last_cut: float | None = None
) -> Iterator[Trajectory]:
    """With a `last_cut`, the runs before it are few and quick, since they only find the modes."""
    support, failures = Support.of(problem), 0
    cut, met = max(_first_cut(support), last_cut or 0), None
    while cut >= RUN.finest_cut:
        try:
            found = _stable_run(support, cut, met)
        except Unstable as growth:
            if (failures := failures + 1) == RUN.most_failures or cut == last_cut:
                raise ConvergenceError(f"{growth} That was at cut = {cut:.2g}.") from growth
        else:
            if met is None and support.taper and not keeps_order(problem, found.greens):
                support = attrs.evolve(support, may_taper=False)
                cut = max(_first_cut(support), last_cut or 0)
                continue
            met, failures = found.learnt, 0
            yield found
        if cut == last_cut:
            return
        cut = max(
            cut / (RUN.cut_ratio**2 if last_cut else _ratio(error() / problem.tol)), last_cut or 0
        )


def _ratio(excess: float) -> float:
    """Between this cut and the next, if the error is that many times `tol`."""
    if 1 < excess < RUN.near:
        return RUN.near_ratio
    return RUN.cut_ratio ** (2 if RUN.far < excess < math.inf else 1)


def _first_cut(support: Support) -> float:
    cut = RUN.first_cut
    while (
        cut < RUN.coarsest_cut and size_of_run(_table(support, cut, None), cut)[0] > RUN.small_run
    ):
        cut *= RUN.cut_ratio
    return cut


def _first_guess(support: Support, cut: float) -> Encountered:
    problem, functions = support.problem, support.functions(cut)
    hot = np.array([support.guess(functions, a) for a in problem.kinds])
    rows = np.array([past_baths(problem, functions), hot])
    baths = outer(rows @ twice(support.tapering(functions, cut))) / 2
    return Encountered(functions, baths * max(abs(problem.factors).max(), 1) ** 4, outer(rows) / 2)


def _table(support: Support, cut: float, met: Encountered | None) -> ValueTable:
    problem, window = support.problem, support.window

    def balanced() -> tuple[Compression, list[BalancedKernel]]:
        known = _first_guess(support, cut) if met is None else met.on(support.functions(cut))
        leads = [BalancedKernel.of(x.kernel, window, support.discount) for x in problem.reservoirs]
        return Compression.of(known, support, cut), leads

    # Rounding differs between machines, and all ranks must agree on the basis.
    compression, leads = problem.communicator.on_first(balanced)
    reservoirs = [x.modes(cut, x.sigma.max(initial=0)) for x in leads]
    if problem.is_free:
        compression = attrs.evolve(
            compression, modes=[_in_pairs(x, cut) for x in compression.modes]
        )
        reservoirs = [_in_pairs(x, cut) for x in reservoirs]
    return ValueTable(problem, compression, reservoirs, probe_strengths(problem.factors))


def _in_pairs(modes: Modes, cut: float) -> Modes:
    """With no interaction the hierarchy ends at two filled modes, so all of those are kept."""
    return attrs.evolve(modes, cost=0 * modes.cost + cost_of(cut) // 2, discount=0 * modes.cost)


def _stable_run(support: Support, cut: float, met: Encountered | None) -> Trajectory:
    """Growth is met by a stronger absorbing edge."""
    problem, table = support.problem, _table(support, cut, met)
    amplitudes, needed = size_of_run(table, cut)
    memory.require(
        needed,
        problem.memory_limit,
        f"A lattice's state of {amplitudes:.3g} amplitudes (cut = {cut:.3g})",
        "Ask for a larger tol or cut, raise max_memory, or use more MPI ranks.",
    )
    size = {"amplitudes": amplitudes, "functions": len(table.compression.functions)}
    basis = np.concatenate([x.cost for x in table.modes])
    if stored := problem.checkpoint.finished({"cut": cut}, basis):
        return stored[0]
    for absorption in PROBES.absorptions:
        try:
            settings = {"builder": NAME, "cut": cut, "absorption": absorption} | size
            found = _run(
                support,
                table,
                cut,
                absorption * support.window.width * (not problem.is_free),
                settings,
            )
        except Unstable:
            problem.checkpoint.forget()
            if absorption == PROBES.absorptions[-1]:
                raise
        else:
            break
    problem.checkpoint.finish({"cut": cut}, basis, found, 0.0)
    return found


def _run(
    support: Support, table: ValueTable, cut: float, absorption: float, settings: dict[str, object]
) -> Trajectory:
    problem = support.problem
    kernels = problem.propagator.make_kernels(problem.communicator)
    at = functools.cache(lambda x: Hierarchy(table, x, absorption, 1 + problem.flavours, kernels))
    coarsest = cut if problem.is_free else RUN.coarsest_past
    cuts = sorted({max(min(x * cut, coarsest), cut) for x in RUN.past_cuts}, reverse=True)

    def start() -> tuple[Vector, Vector]:
        return Preparation(list(map(at, cuts)), support.first_step).start()

    return Evolution(at(cut), support, start).run(settings)
