"""Green's functions of the steady state."""

import math
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..baths.models import MAX_TABLE_POINTS
from ..channels.superspace import superspace
from ..channels.symmetry import equivalences
from ..checks import Array
from ..errors import InputError
from ..influence.maps import Charge, LinearMap, Sector
from ..numerics.exponentials import ExponentialSum
from ..numerics.faber import RITZ_STEPS
from ..numerics.krylov import Vector
from ..parallel import Team
from .correlations import FORCE, LESSER, RETARDED, Row, correlation_row
from .results import Result
from .steady import SteadyState, SteadyStateSearch


@attrs.frozen(eq=False, repr=False, kw_only=True)
class GreensFunction(Result):
    """G at any time or frequency, from sums of exponentials, so with no broadening or window.

    Each function has the shape (points, flavours, flavours), but `spectral`. `steady_state` is
    the state in which they are taken.
    """

    _kind = "greens-function"
    steady_state: SteadyState
    _functions: ExponentialSum  # amplitudes (poles, [G^R, G^<, F], flavours, flavours)
    _levels: Array  # the one-body Hamiltonian
    _beta: float  # NaN out of equilibrium
    _mu: float

    @property
    def _has_matsubara(self) -> bool:
        return 0 < self._beta < math.inf

    def _part(self, kind: int) -> ExponentialSum:
        return ExponentialSum(self._functions.poles, self._functions.amplitudes[:, kind])

    def retarded_time(self, times: ArrayLike) -> Array:
        """G^R(t) = −i θ(t) ⟨{d(t), d†}⟩, with θ(0) = 1."""
        times = checks.real_vector(times, "times")
        return self._part(RETARDED)(np.maximum(times, 0)) * (times >= 0)[:, None, None]

    def retarded(self, omega: ArrayLike) -> Array:
        """G^R(ω), on the real axis or above it."""
        return self._part(RETARDED).transform(_frequencies(omega))

    def spectral(self, omega: ArrayLike) -> Array:
        """A(ω) = −Im G^R(ω) / π, of shape (points, flavours)."""
        return -np.einsum("wii->wi", self.retarded(checks.real_vector(omega, "omega"))).imag / np.pi

    def lesser(self, omega: ArrayLike) -> Array:
        """G^<(ω), the transform of i ⟨d† d(t)⟩."""
        half = self._part(LESSER).transform(checks.real_vector(omega, "omega"))
        return half - _dagger(half)

    def self_energy(self, omega: ArrayLike) -> Array:
        """Σ(ω) in G⁻¹ = ω − h − Δ − Σ, where h is the one-body part of the Hamiltonian.

        It is the ratio G⁻¹F, which keeps its digits where Dyson's equation would lose them. A
        positive imaginary part can only be error, and is removed.
        """
        functions = self._functions.transform(_frequencies(omega))
        sigma = np.linalg.solve(functions[:, RETARDED], functions[:, FORCE]) - self._levels
        values, vectors = np.linalg.eigh((sigma - _dagger(sigma)) / 2j)
        return sigma - 1j * (vectors * np.maximum(values, 0)[:, None]) @ _dagger(vectors)

    def matsubara_frequencies(self, count: int) -> Array:
        """ω_n = (2n + 1) π / β, from n = 0."""
        if not self._has_matsubara:
            state = f"has beta = {self._beta}" if self._beta >= 0 else "is not in equilibrium"
            raise InputError(
                f"This model {state}, so it has no Matsubara frequencies. They need one finite "
                "beta and one mu for all baths. Use retarded(1j * y) for imaginary frequencies."
            )
        if (count := checks.count(count, "count")) > MAX_TABLE_POINTS:
            raise InputError(f"count = {count}, but the limit is {MAX_TABLE_POINTS} frequencies.")
        return (2 * np.arange(count) + 1) * np.pi / self._beta

    def matsubara(self, count: int) -> Array:
        """G(iω_n) for the first `count` frequencies, which is G^R(mu + iω_n)."""
        return self.retarded(1j * self.matsubara_frequencies(count) + self._mu)

    def _distance(self, other: Self) -> float:
        horizon = self.settings["horizon"]
        times = np.r_[
            np.linspace(0, horizon / 4, 300), np.geomspace(horizon / 4, 1e3 * horizon, 600)
        ]
        change = abs(self._functions(times) - other._functions(times))[:, :FORCE].max()
        return max(float(change), self.steady_state._distance(other.steady_state))

    def _summary(self) -> str:
        return f"{len(self._levels)} flavours, {self.steady_state._summary()}"


def _dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _frequencies(omega: ArrayLike) -> Array:
    z = checks.vector(omega, "omega")
    if (z.imag < 0).any():
        raise InputError(f"omega holds {z[z.imag < 0][0]}, but a retarded function needs Im ω ≥ 0.")
    return z


def _equilibrium(linear_map: LinearMap) -> tuple[float, float]:
    """The β and μ that all baths share, or NaN."""
    pairs = {
        pair for k in linear_map.kernels if k is not None for pair in zip(k.beta, k.mu, strict=True)
    }
    beta, mu = pairs.pop() if len(pairs) == 1 else (math.nan, math.nan)
    return float(beta), float(mu)


@attrs.define(eq=False)
class GreensRun:
    """Measures G on one map after another. `horizon` is the time that the last one needed."""

    search: SteadyStateSearch
    horizon: float = 0.0

    def __call__(self, linear_map: LinearMap) -> GreensFunction:
        setting, moment = linear_map.setting, self.search.moment
        flavours, kernels = setting.flavours, linear_map.kernels
        symmetry = equivalences(moment, [id(kernel) for kernel in kernels])
        distinct = sorted({symmetry[a][a] for a in range(flavours)})
        linear_map.spare_vectors(_charges(flavours, distinct[0]), RITZ_STEPS + 6 + 3 * flavours)
        sector, found = self.search.solve(linear_map)
        steady = self.search.result(linear_map, sector, found)
        rows = dict(
            zip(distinct, self._rows(linear_map, sector, found.vector, distinct), strict=True)
        )
        self.horizon = max(row.horizon for row in rows.values())

        poles = np.concatenate([row.functions.poles for row in rows.values()])
        owner = np.repeat(distinct, [len(row.functions.poles) for row in rows.values()])
        amplitudes = np.zeros((len(poles), 3, flavours, flavours), complex)
        for a, image in enumerate(symmetry):
            amplitudes[owner == image[a], :, a] = rows[image[a]].functions.amplitudes[
                ..., list(image)
            ]
        beta, mu = _equilibrium(linear_map)
        late = np.exp(poles.imag * 300 / (linear_map.rate or math.inf)) @ abs(
            amplitudes[:, RETARDED]
        ).max(axis=(1, 2))
        undamped = bool(linear_map.rate and late > 0.01)
        greens = GreensFunction(
            steady_state=steady,
            functions=ExponentialSum(poles, amplitudes),
            levels=moment.one_body(flavours),
            beta=beta,
            mu=mu,
            own_error=found.error + max(row.tail for row in rows.values()),
            settings=steady.settings | {"horizon": self.horizon, "undamped": undamped},
        )
        if linear_map.has_currents:
            return greens
        return attrs.evolve(
            greens, steady_state=attrs.evolve(steady, currents=_currents(greens, linear_map))
        )

    def _rows(
        self, linear_map: LinearMap, steady: Sector, state: Vector, flavours: list[int]
    ) -> list[Row]:
        """Each group of ranks takes some rows, if a group has the memory for one."""
        team, count = linear_map.setting.team, linear_map.setting.flavours
        generator = superspace(count).generator(self.search.moment)
        groups = min(team.size, len(flavours))
        needed = (RITZ_STEPS + 10 + 3 * count) * math.ceil(team.size / (team.size // groups))
        if groups == 1 or linear_map.spare_vectors(_charges(count, flavours[0]) * 2, 0) < needed:
            return [
                correlation_row(linear_map, generator, steady, state, a, self.horizon)
                for a in flavours
            ]
        state = steady.regrouped(state, groups)

        def row(flavour: int, group: Team) -> Row:
            own = linear_map.on(group)
            return correlation_row(
                own, generator, own.sector((0,) * count, generator), state, flavour, self.horizon
            )

        return team.divide(row, flavours)


def _charges(flavours: int, flavour: int) -> list[Charge]:
    """The sectors of the steady state and of one row of G."""
    return [(0,) * flavours, tuple(int(a == flavour) for a in range(flavours))]


def _currents(greens: GreensFunction, linear_map: LinearMap) -> Array:
    """∫ 2π J (f A − G^< / 2πi) dω for each lead, in closed form from the exponentials.

    The sum over a flavour's leads is known better, from the channel's loss. The difference is
    mostly an error in G^<, so each lead takes a share in proportion to ∫ J A dω.
    """
    found, totals = [], greens.steady_state._currents
    assert totals is not None
    coupled = [(a, kernel) for a, kernel in enumerate(linear_map.kernels) if kernel is not None]
    for (a, kernel), total in zip(coupled, totals, strict=True):
        retarded, lesser = greens._functions.transform(kernel.poles.conj())[:, :FORCE, a, a].T
        empty, filled = kernel.residues.conj().T
        flow, share = (
            np.bincount(kernel.lead, -2 * each.imag, kernel.leads)
            for each in (filled * retarded + (empty + filled) * lesser, (empty + filled) * retarded)
        )
        found.append(flow + (total - flow.sum()) * share / (share.sum() or 1))
    return np.concatenate(found)
