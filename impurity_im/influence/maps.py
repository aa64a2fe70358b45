"""The one linear map that every builder gives, and that every measurement is written against."""

import abc
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse as sp

from ..baths.kernel import Kernel
from ..channels.base import Lindbladian
from ..channels.drive import Drive
from ..checkpoint import Checkpoint
from ..checks import Array
from ..numerics.krylov import Vector, VectorSpace
from ..numerics.lattice import Lattice
from ..parallel import Team
from ..propagators.base import Kernels, Propagator

Charge = tuple[int, ...]


@attrs.frozen(eq=False)
class Setting:
    """What a map is built for. `moments` are the channel at the times that matter."""

    flavours: int
    moments: Sequence[Lindbladian]
    lattice: Lattice
    propagator: Propagator
    team: Team
    memory_limit: float
    tol: float
    checkpoint: Checkpoint
    first_cut: float | None = None  # where a like problem began its last three runs

    def on(self, team: Team) -> "Setting":
        return attrs.evolve(self, team=team, checkpoint=Checkpoint())

    def kernels(self) -> Kernels:
        return self.propagator._kernels(self.team)


@attrs.frozen(eq=False)
class Probe:
    """Linear readings of a vector: weights @ vector[positions]. Each rank reads its own part."""

    weights: Vector
    positions: Vector | slice = attrs.field(factory=lambda: slice(None))

    def __call__(self, vector: Vector) -> Vector:
        return self.weights @ vector[self.positions]


class Sector(abc.ABC):
    """The map on the states of one charge, under one generator of the impurity.

    Impurity vectors are those of `Superspace`. `probe` reads the impurity's `states`, and after
    them each flavour's current from each lead if the map `has_currents`.
    """

    space: VectorSpace
    amplitudes: int  # on all ranks together
    states: Array
    probe: Probe
    sample_step: float  # resolves every frequency of the map
    period: float  # the time that `relax` spans

    @abc.abstractmethod
    def prepare(self, impurity: Array) -> Vector:
        """The product of an impurity vector with the baths."""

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

    @abc.abstractmethod
    def drive(self, vector: Vector, times: Array, drive: Drive) -> Array:
        """The readings of `probe` at `times`, with the drive in place of the generator."""

    @abc.abstractmethod
    def relax(self, vector: Vector) -> Vector:
        """Roughly the advance by `period`, with exactly the same fixed point."""

    @abc.abstractmethod
    def noise(self) -> Vector:
        """A vector with no symmetry, the same on any number of ranks."""

    def rounded(self, time: float) -> float:
        """The nearest positive time by which a vector can be advanced."""
        return time

    def adopt(self, vector: Vector, source: Any) -> Vector | None:
        """A vector of a coarser truncation as one of this sector, if there is a way."""
        return None

    def regrouped(self, vector: Vector, groups: int) -> Vector:
        """This rank's part of the vector once `Team.divide` has made `groups` groups."""
        return vector

    def read(self, vector: Vector) -> Array:
        return self.space.collect(self.probe(vector))


class LinearMap(abc.ABC):
    """The influences of all flavours, joined."""

    setting: Setting
    kernels: Sequence[Kernel | None]
    settings: dict[str, Any]  # the truncation, for results to record
    accuracy: float  # about the truncation's error; measuring far more exactly would be wasted
    fingerprint: Array  # differs between maps whose vectors differ in meaning
    has_currents = False
    is_semigroup = True

    @abc.abstractmethod
    def sector(self, charge: Charge, generator: sp.sparray) -> Sector: ...

    @abc.abstractmethod
    def spare_vectors(self, charges: Sequence[Charge], needed: int) -> int:
        """How many vectors fit in memory beside the tables of these sectors.

        Raises `MemoryLimitError` if fewer than `needed` do.
        """

    @abc.abstractmethod
    def on(self, team: Team) -> "LinearMap":
        """The same map on other ranks."""

    @property
    def rate(self) -> float:
        """The largest width that a bath gives to a level, or 0 with no bath."""
        return max((kernel.rate for kernel in self.kernels if kernel is not None), default=0.0)

    @property
    def fit_error(self) -> float:
        return max((kernel.error for kernel in self.kernels if kernel is not None), default=0.0)

    @property
    def weakest_rate(self) -> float:
        """The same for the most weakly coupled bath."""
        return min((k.rate for k in self.kernels if k is not None and k.rate), default=0.0)

    @property
    def leads(self) -> Array:
        return np.array([0 if kernel is None else kernel.leads for kernel in self.kernels])
