"""The maps that a method gives, and that every measurement is written against."""

import abc
import copy
import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import scipy.sparse as sp

from ..baths.kernel import Kernel
from ..channels.drive import Drive
from ..channels.operators import Operator
from ..core.checks import Array
from ..core.errors import InputError
from ..numerics.exponentials import ExponentialSum
from ..numerics.krylov import Vector, VectorSpace
from ..runtime import memory
from ..runtime.parallel import Communicator
from .leads import Place
from .meters import Meters
from .problem import Problem
from .scales import fastest_frequency, weakest_rate, window

Charge: TypeAlias = tuple[int, ...]


@attrs.frozen
class Truncation:
    """How coarse a map is. From this the solver estimates the error.

    The error falls as some power of `cut`, and is of order 1 at 1. So 0 means exact. With None the
    user has fixed the truncation: the map runs once, and its error is not estimated.

    A time `step` adds an error of second order. It is read from a map with the same `cut` and a
    longer step. `false_decay` is the rate at which the truncation damps what should last.
    `can_refit` says that the method will fit the baths more closely if a verdict asks for it. A
    `GibbsMap` that `is_extrapolated` from the last one also gives its plain ρ and G. A map that
    `begins_anew` is not compared with earlier ones, nor is one that repeats a cut.
    """

    cut: float | None
    step: float = attrs.field(default=0.0, kw_only=True)
    false_decay: float = attrs.field(default=0.0, kw_only=True)
    can_refit: bool = attrs.field(default=False, kw_only=True)
    is_extrapolated: bool = attrs.field(default=False, kw_only=True)
    begins_anew: bool = attrs.field(default=False, kw_only=True)


@attrs.frozen(kw_only=True)
class Verdict:
    """The parts of a map's error, which `yield` gives back to the method.

    `truncation` is inf until there are maps enough to tell. A map that `failed` grew or stalled.
    """

    failed: bool = False
    truncation: float = math.inf
    step: float = 0.0
    fit: float = 0.0
    measurement: float = 0.0
    amplitudes: int = 0  # that the measurement used

    @property
    def error(self) -> float:
        """The sum of the four parts."""
        return self.truncation + self.step + self.fit + self.measurement


class Map:
    """The influences of all flavours, joined and truncated.

    `name` and `settings` are for results to record. `kernels` has one or None for each flavour.
    """

    has_floor = True  # a finer map will not lower the errors of the fit and of the measurement
    is_warm = False  # its truncation comes from a warm start, so it may serve a trial alone
    is_bound = False  # its state is bound in a gap, so no builder that relaxes to it need be tried

    def __init__(
        self,
        problem: Problem,
        kernels: Sequence[Kernel | None],
        truncation: Truncation,
        name: str,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.problem, self.kernels, self.truncation = problem, kernels, truncation
        self.name, self.settings = name, {"builder": name, **(settings or {})}
        self.accuracy = problem.tol  # measuring far more exactly would be wasted
        # It differs between maps whose vectors differ in meaning.
        self.fingerprint: Array = np.array([truncation.cut or 0.0, truncation.step])

    def warm_start(self, error: float | None) -> Any:
        """What the method gets back as `problem.warm_start.of(name)` in the next like solve.

        It is asked of the last map, whose result has this `error`, or None in a trial. With None
        the earlier start stays.
        """
        return None

    @property
    def rate(self) -> float:
        """The largest width that a bath gives to a level, or 0 with no bath."""
        return max((kernel.rate for kernel in self.kernels if kernel is not None), default=0.0)

    @property
    def weakest_rate(self) -> float:
        return weakest_rate(self.kernels)

    @property
    def fit_error(self) -> float:
        return max((kernel.error for kernel in self.kernels if kernel is not None), default=0.0)

    def fit_error_until(self, time: float) -> float:
        """A bath that is too weak to act within this `time` counts for that much less."""
        given = [kernel for kernel in self.kernels if kernel is not None and kernel.rate]
        return max((k.error * min(k.rate * time, 1) for k in given), default=0.0)

    @functools.cached_property
    def meters(self) -> Meters:
        return self.problem.meters or Meters.plain(self.kernels)

    @property
    def leads(self) -> Array:
        return self.meters.leads


Maps: TypeAlias = Generator[Map, Verdict, None]


@attrs.frozen(eq=False)
class Spectrum:
    """What a `GibbsMap` gives for G or for a correlator: a sum of poles, with its error.

    Make one by `of_greens` or `of_correlator`.
    """

    functions: ExponentialSum
    error: float
    horizon: float
    # If known: the error in G(iω_n), and a further one relative to its largest value. They stand
    # for `error` and for that of ρ.
    imaginary_errors: tuple[float, float] | None = None
    plain: ExponentialSum | None = None  # the `functions` before an extrapolation

    @classmethod
    def of_greens(
        cls, poles: Array, G: Array, F: Array, error: float, horizon: float = math.inf
    ) -> "Spectrum":
        """From G(z) = Σ_k G[k] / (z − poles[k]), and F(z) = G(z) (h + Σ(z)) likewise.

        F_ab is G_ab with [H, d†_b] in place of d†_b, where H is the atom's Hamiltonian.

        Args:
            poles: At absolute energies, and below the real axis. A sharp line needs a tiny width.
            G: The residues, as (poles, flavours, flavours).
            F: The same for F.
            error: The error in G(t) that a finer truncation would not lower.
            horizon: The time up to which that holds.
        """
        return cls(ExponentialSum(poles + 0j, -1j * np.stack([G, F], axis=1)), error, horizon)

    @classmethod
    def of_correlator(
        cls, poles: Array, weights: Array, error: float, horizon: float = math.inf
    ) -> "Spectrum":
        """From C(t) = Σ_k weights[k] e^{−i poles[k] t}. The rest is as in `of_greens`."""
        return cls(ExponentialSum(poles + 0j, weights + 0j), error, horizon)


class GibbsMap(Map, abc.ABC):
    """A map for equilibrium, which gives ρ and G outright and cannot advance a state.

    NRG, a tensor network in imaginary time or diagonalisation would be one. A method sets `beta`
    and `mu`, and defines `amplitudes`, `density_matrix` and `spectrum`, and `correlation` if it
    lists `Task.CORRELATOR`. The solver then compares ever finer maps, as for any other method.
    """

    beta: float
    mu: float
    is_ground_state = False  # which then stands in for the Gibbs state, if that is at T > 0

    @property
    @abc.abstractmethod
    def amplitudes(self) -> int:
        """The size of the largest sector so far."""

    @abc.abstractmethod
    def density_matrix(self) -> tuple[Array, float]:
        """The impurity's ρ, and the error in it that a finer truncation would not lower.

        ρ has the shape (2^flavours, 2^flavours), and flavour 0 is the highest bit of its index.
        """

    def plain_density_matrix(self) -> Array:
        """ρ before an extrapolation."""
        return self.density_matrix()[0]

    @abc.abstractmethod
    def spectrum(self) -> Spectrum:
        """G and F of all flavours, from `Spectrum.of_greens`."""

    def correlation(self, first: Operator, second: Operator) -> Spectrum:
        """⟨δfirst(t) δsecond⟩ under H − μN, for even operators of about unit size."""
        raise NotImplementedError(f"{type(self).__name__} gives no correlators.")


class LinearMap(Map, abc.ABC):
    """A map that advances a vector in time. A method defines `amplitudes` and `sector`."""

    has_currents = False
    keeps_leads_apart = False  # so its sectors have `stepper`, `coupling` and `relax_from`
    is_semigroup = True
    last_time = math.inf  # up to which it can advance a vector

    @abc.abstractmethod
    def amplitudes(self, charge: Charge) -> float:
        """The length of that sector's vectors, found without building it."""

    @abc.abstractmethod
    def sector(self, charge: Charge, generator: sp.sparray) -> "Sector":
        """The map on the states of one charge, where the impurity's own generator is as given."""

    def spare_vectors(self, charges: Sequence[Charge], needed: int) -> int:
        """How many vectors fit in memory beside the tables of these sectors.

        Raises `MemoryLimitError` if fewer than `needed` do.
        """
        amplitudes, limit = max(map(self.amplitudes, charges)), self.problem.memory_limit
        what = f"A state of {amplitudes:.3g} amplitudes"
        memory.require(16 * amplitudes * needed, limit, what, "Raise max_memory.")
        return int(limit / (16 * amplitudes))

    def on(self, communicator: Communicator) -> Self:
        """The same map on other ranks."""
        moved = copy.copy(self)
        moved.problem = self.problem.on(communicator)
        return moved


def require_leads_apart(linear_map: Map, what: str) -> None:
    if not getattr(linear_map, "keeps_leads_apart", False):
        raise InputError(f"The {linear_map.name} builder cannot give {what}. Use BalancedBuilder.")


class Stepper(abc.ABC):
    """A sector's map under a drive."""

    @property
    @abc.abstractmethod
    def sample_step(self) -> float:
        """A time that resolves every frequency of the map."""

    @abc.abstractmethod
    def advance(
        self, vector: Vector, start: float, end: float, *, transposed: bool = False
    ) -> Vector:
        """U(end, start) on a vector. With `transposed`, a left vector goes from end to start."""

    def rough(self, error_rate: float) -> "Stepper":
        """A cheaper one, which may add this relative error in unit time."""
        return self

    @abc.abstractmethod
    def counting(self, vector: Vector, start: float, end: float) -> tuple[Vector, Array]:
        """The same, with the integral of each current."""

    @abc.abstractmethod
    def read(self, vector: Vector, time: float) -> Array:
        """What the sector's probe reads, with the couplings of that time."""


@attrs.frozen(eq=False)
class Probe:
    """Linear readings of a vector: weights @ vector[positions]. Each rank reads its own part."""

    weights: Vector
    positions: Vector | slice = attrs.field(factory=lambda: slice(None))

    def __call__(self, vector: Vector) -> Vector:
        return self.weights @ vector[self.positions]


class Sector(abc.ABC):
    """A linear map on the states of one charge. A method defines the five abstract members.

    Impurity vectors and superoperators are those of `problem.superspace`, and `states` lists the
    entries that have this charge. The defaults suit NumPy vectors that are whole on every rank.
    """

    rounding = 0.0  # the relative error that `advance` adds in unit time, if the sector is rough

    def __init__(self, linear_map: LinearMap, charge: Charge) -> None:
        self.problem, self.kernels = linear_map.problem, linear_map.kernels
        self.amplitudes = int(linear_map.amplitudes(charge))  # on all ranks together
        lattice = self.problem.lattice
        self.states = self.problem.superspace.states_in(lattice, lattice.label(charge))
        self.space = VectorSpace()

    @property
    @abc.abstractmethod
    def probe(self) -> Probe:
        """Traces out the baths, and reads the impurity's `states`.

        After them come each flavour's currents from each lead, if the map `has_currents`.
        """

    @abc.abstractmethod
    def prepare(self, impurity: Array) -> Vector:
        """The product of an impurity vector's `states` with the baths."""

    @abc.abstractmethod
    def covector(self, impurity: Array) -> Vector:
        """The left vector that traces out the baths, and contracts with `impurity`."""

    @abc.abstractmethod
    def apply(self, superoperator: sp.sparray, vector: Vector, source: Any) -> Vector:
        """An impurity superoperator, on a vector of the sector `source`."""

    @abc.abstractmethod
    def advance(
        self, vector: Vector, times: Array, probe: Probe, *, transposed: bool = False
    ) -> tuple[Vector, Array]:
        """The vector at the last of the ascending `times`, and the readings at each."""

    @functools.cached_property
    def sample_step(self) -> float:
        """A time that resolves every frequency of the map."""
        return 1 / fastest_frequency(self.problem.moments, self.kernels)

    @functools.cached_property
    def period(self) -> float:
        """The time that `relax` spans."""
        return self.rounded(2 / window(self.problem.moments, self.kernels).width)

    def rounded(self, time: float) -> float:
        """The nearest positive time by which a vector can be advanced."""
        return time

    def relax(self, vector: Vector) -> Vector:
        """Roughly the advance by `period`, with exactly the same fixed point."""
        return self.advance(vector, np.array([self.period]), self.probe)[0]

    def rough(self) -> "Sector":
        """One with the same vectors, whose `advance` and `relax` may be quicker and less exact."""
        return self

    def drive(self, vector: Vector, times: Array, drive: Drive) -> Array:
        """The readings of `probe` at `times`, with the drive in place of the generator."""
        raise NotImplementedError(f"{type(self).__name__} cannot follow a drive.")

    def stepper(self, drive: Drive) -> Stepper:
        raise NotImplementedError

    def coupling(self, places: Sequence[Place]) -> Callable[[Vector], Vector]:
        """The product with those terms of the generator that join the impurity to these leads."""
        raise NotImplementedError

    def relax_from(self, source: Vector) -> Vector:
        """What `relax` would add to any vector, if d|ρ⟩/dt had this constant term too."""
        raise NotImplementedError

    def noise(self) -> Vector:
        """A vector with no symmetry, the same on any number of ranks."""
        phases = np.random.default_rng(0).random(self.amplitudes)
        return self.space.xp.asarray(np.exp(2j * np.pi * phases))

    def adopt(self, vector: Vector, source: Any) -> Vector | None:
        """A vector of a coarser truncation as one of this sector, if there is a way."""
        return None

    def regrouped(self, vector: Vector, groups: int) -> Vector:
        """This rank's part of the vector once `Communicator.divide` has made `groups` groups."""
        return vector

    def read(self, vector: Vector) -> Array:
        return self.space.collect(self.probe(vector))
