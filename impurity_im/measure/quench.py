"""The dynamics from a product state, or from the steady state of another channel.

ρ(t) = Tr_baths e^(Lt) |ρ(0)⟩; see docs/theory/measurements.md.
"""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..channels.base import Lindbladian
from ..channels.drive import Drive
from ..channels.operators import Operator, filled_flavours
from ..channels.superspace import superspace
from ..core import checks, limits
from ..core.checks import Array
from ..core.errors import InputError, Unstable
from ..influence.maps import Charge, LinearMap, Sector, require_leads_apart
from ..influence.problem import Task
from ..influence.scales import may_bind
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import Vector
from ..numerics.lattice import unique_rows
from ..plots.report import Report
from ..runtime import memory, progress
from .base import Evidence, Measurement, Reading
from .results import StateResult, listed, physical, state_distance
from .steady import SteadyStateSearch

_SETTLED = 4  # relaxation times


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Quench(StateResult):
    """The impurity after a quench. `expect` and `current` give one value for each time.

    Attributes:
        times: As they were asked for.
        density_matrix: Of shape (times, 2^flavours, 2^flavours).
    """

    stored_as = "quench"
    times: Array

    def summary(self) -> str:
        last = f"n = {listed(self.occupations[-1])} at t = {self.times[-1]:g}"
        return f"{len(self.times)} times, {last}"

    def report(self, observables: Mapping[str, Operator] | None = None) -> Report:
        curves = self.columns(observables)
        numbers = {f"final {name}": curve[-1] for name, curve in curves.items()}
        return Report(numbers, {"t": self.times} | curves, len(self.leads))


def checked_times(value: Any) -> Array:
    times = checks.real_vector(value, "times")
    limits.require(len(times), limits.POINTS, "times has {} points")
    if not len(times) or times.min() < 0:
        raise InputError(f"times = {times}, but it must hold one or more times, from 0 on.")
    return times


def initial_state(initial: Any, flavours: int) -> Array:
    """The density matrix from occupations, or the one given, checked."""
    state, size = checks.numeric_array(initial, "initial"), 2**flavours
    if state.shape == (flavours,):
        if state.imag.any() or ((state.real < 0) | (state.real > 1)).any():
            raise InputError(f"initial = {initial}, but occupations lie between 0 and 1.")
        filled = filled_flavours(flavours)
        return np.diag(np.where(filled, state.real, 1 - state.real).prod(axis=1))
    if state.shape != (size, size):
        raise InputError(
            f"initial has shape {state.shape}, but it must be {flavours} occupations, "
            f"or a density matrix of shape ({size}, {size})."
        )
    if abs(state - state.conj().T).max() > 1e-8:
        raise InputError("initial is not Hermitian, but a density matrix must be.")
    if abs(np.trace(state) - 1) > 1e-8:
        raise InputError(f"initial has the trace {np.trace(state).real:.9g}, but it must be 1.")
    if (lowest := la.eigvalsh(state)[0]) < -1e-3:
        raise InputError(f"initial has the eigenvalue {lowest:.3g}, but none may be negative.")
    odd = np.bitwise_count(np.arange(size)[:, None] ^ np.arange(size)) % 2 == 1
    if abs(state[odd]).max() > 1e-10:
        raise InputError(
            "initial superposes even and odd particle numbers, which fermion parity forbids."
        )
    return np.where(odd, 0, state)


def sectors_of(linear_map: LinearMap, vector: Array) -> list[Charge]:
    """The charges in which an impurity vector has weight, the neutral one first."""
    space = superspace(linear_map.problem.flavours)
    labels = linear_map.problem.lattice.reduce(space.charges[abs(vector) > 1e-14])
    return sorted(map(tuple, unique_rows(labels)[0].tolist()), key=any)


@attrs.frozen(eq=False)
class QuenchRun(Measurement[Quench]):
    """A quench from a density matrix, or from the steady state that `start` finds."""

    title = "Quench"
    channel: Lindbladian | Drive
    start: Array | SteadyStateSearch
    times: Array

    @property
    def tasks(self) -> frozenset[Task]:
        tasks = {Task.DRIVE if isinstance(self.channel, Drive) else Task.QUENCH}
        if isinstance(self.start, SteadyStateSearch):
            tasks.add(Task.STEADY_STATE)
        return frozenset(tasks)

    def distance(self, one: Reading[Quench], other: Reading[Quench]) -> float:
        return state_distance(one.result, other.result)

    def duration(self, linear_map: LinearMap) -> float:
        before = Measurement.duration(self, linear_map) * isinstance(self.start, SteadyStateSearch)
        return before + float(self.times.max())

    def run(self, linear_map: LinearMap) -> Reading[Quench]:
        flavours, channel = linear_map.problem.flavours, self.channel
        if linear_map.problem.driven.drives and isinstance(channel, Drive):
            require_leads_apart(linear_map, "a quench with driven leads")
        output = 64 * len(self.times) * 4**flavours
        what = f"The density matrix at {len(self.times)} times"
        memory.require(output, linear_map.problem.memory_limit, what, "Ask for fewer times.")
        space = superspace(flavours)
        times, place = np.unique(self.times, return_inverse=True)
        generator = (
            sp.csr_array((space.size,) * 2)
            if isinstance(channel, Drive)
            else space.generator(channel)
        )
        own_error = settling = 0.0
        values = np.zeros((len(times), space.size), complex)
        currents = None
        if isinstance(self.start, SteadyStateSearch):
            charges = [(0,) * flavours]
            _, found = self.start.solve(linear_map)
            own_error = found.error
            settling = _SETTLED * self.start.memory_time
        else:
            impurity = space.vector(self.start)
            charges = sectors_of(linear_map, impurity)
        for charge in charges:
            linear_map.spare_vectors([charge], RITZ_STEPS + 4)
            sector = linear_map.sector(charge, generator)
            vector = (
                found.vector
                if isinstance(self.start, SteadyStateSearch)
                else sector.prepare(impurity)
            )
            if isinstance(channel, Drive):
                readings = sector.drive(vector, times, channel)
            else:
                watched = np.union1d(times, _doubling(sector.period, times[-1]))
                readings = _evolve(linear_map, sector, vector, watched, f"quench {charge}")
                own = readings[:, : len(sector.states)]
                settling = max(settling, _settling_time(watched, own, linear_map.accuracy / 10))
                readings = readings[np.searchsorted(watched, times)]
            values[:, sector.states] = readings[:, : len(sector.states)]
            # In modes that are not the user's, a current also reads coherences.
            if linear_map.has_currents and (linear_map.problem.meters or not any(charge)):
                part = readings[place, len(sector.states) :].real
                currents = part if currents is None else currents + part
                if not isinstance(self.start, SteadyStateSearch):
                    currents[self.times == 0] = 0  # the fastest modes act at once, but not yet
        states = physical(space.matrix(values))
        if not abs(states).max() < 1.5:
            time = times[np.flatnonzero(~(abs(states).max(axis=(1, 2)) < 1.5))[0]]
            raise Unstable(
                f"The truncated dynamics has grown without bound by t = {time:g}. Truncate less."
            )
        result = Quench(
            times=self.times,
            density_matrix=states[place],
            leads=linear_map.leads,
            currents=currents,
            rate=linear_map.rate,
        )
        evidence = Evidence(
            amplitudes=sector.amplitudes,
            memory_time=max(_expected_memory(linear_map, float(times[-1])), settling),
            relaxation_time=settling / _SETTLED,
            own_error=own_error,
        )
        return Reading(result, evidence)


def _expected_memory(linear_map: LinearMap, end: float) -> float:
    """A level within the band forgets at the bath's rate, and a bound one never."""
    if end * linear_map.rate > 5 and not may_bind(linear_map.problem.moments, linear_map.kernels):
        return min(end, 5 / linear_map.weakest_rate)
    return end


def _doubling(first: float, end: float) -> Array:
    return first * 2.0 ** np.arange(math.log2(max(end / first, 1)))


def _settling_time(times: Array, readings: Array, tolerance: float) -> float:
    """The first of `times` from which on the readings stay at their last values."""
    moved = abs(readings - readings[-1]).max(axis=1) > tolerance
    return float(times[np.flatnonzero(moved).max(initial=-1) + 1])


def _evolve(
    linear_map: LinearMap, sector: Sector, vector: Vector, times: Array, stage: str
) -> Array:
    """The readings at `times`. A long evolution goes in legs, and can resume after each."""
    checkpoint, now = linear_map.problem.checkpoint, 0.0
    periods = max(2 if checkpoint.is_active else 16, math.ceil(times[-1] / sector.period / 100))
    leg = periods * sector.period if linear_map.is_semigroup and linear_map.rate else math.inf
    readings: list[Array] = []
    if stored := checkpoint.recall(stage):
        vector = sector.space.xp.asarray(stored["vector"])
        now = stored["time"]
        readings = stored["readings"]

    def snapshot() -> dict[str, Any]:
        return {"vector": sector.space.to_host(vector), "time": now, "readings": list(readings)}

    left = times[sum(map(len, readings)) :]
    while left[-1] > now + 1.5 * leg:
        early, left = np.split(left, [np.searchsorted(left, now + leg)])
        vector, values = sector.advance(
            vector, np.r_[np.maximum(early - now, 0), leg], sector.probe
        )
        readings.append(values[:-1])
        now += leg
        progress.tick("t =", now, times[-1])
        checkpoint.keep(stage, snapshot)
    return np.concatenate(
        [*readings, sector.advance(vector, np.maximum(left - now, 0), sector.probe)[1]]
    )
