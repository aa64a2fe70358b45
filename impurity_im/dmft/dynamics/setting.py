"""From a loop and the user's drive to the problem that a method gets, with their checks."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from ...baths.base import Bath
from ...baths.driven import signal_value
from ...baths.kernel import Kernel, fit_kernel
from ...channels.base import ImpurityChannel, Lindbladian, conserved_charges, lindbladian_at
from ...channels.drive import Drive
from ...channels.rotation import quadratic
from ...channels.symmetry import equivalences, has_equal_spins
from ...core import checks
from ...core.checks import Array
from ...core.errors import InputError
from ...core.storage import describe, same_description
from ...influence.bethe import Past, Reservoir
from ...influence.scales import own_frequency
from ...lattices.bands import BetheLattice
from ...numerics.lattice import ChargeLattice
from ...numerics.sampling import gauss_panels, interpolated
from ..result import Loop, solved_densities
from ..steady.result import SteadyLoop
from .parameters import QUENCH


def require_bethe(lattice: Any, name: str) -> BetheLattice:
    if not isinstance(lattice, BetheLattice):
        raise InputError(
            f"The lattice is a {name}, but a quench needs a BetheLattice. Only there is the bath "
            "the impurity's own G. For a steady state, dmft.run takes reservoirs on any lattice."
        )
    return lattice


def checked_loop(start: Any) -> Loop:
    if not isinstance(start, Loop):
        raise InputError(f"start is {checks.kind_of(start)}, but it must be a Loop, from dmft.run.")
    require_bethe(start.lattice, start.model["lattice"]["class"])
    if start.channel is None:
        raise InputError(
            "start was saved without its channel. Run the loop again, with this one as its start."
        )
    return start


@attrs.frozen(eq=False, slots=False)
class Setting:
    """The `drive` is that of the `channel`, with the hopping's factor as its one lead column."""

    start: Loop
    channel: ImpurityChannel
    drive: Drive

    @classmethod
    def of(cls, start: Loop, channel: ImpurityChannel, hopping: Any, times: Array) -> "Setting":
        def factor(time: float) -> Array:
            return np.array([signal_value(hopping, time, 1.0, "hopping")])

        span = times if times.max() else np.r_[times, 1 / _hopping(start)]
        found = cls(start, channel, Drive(channel, span, factor))
        found._check()
        return found

    @property
    def hopping(self) -> float:
        return _hopping(self.start)

    @property
    def flavours(self) -> int:
        return len(self.start.greens_function.levels)

    @property
    def mu(self) -> float:
        """With any double counting."""
        return self.start.mu + self.start.shells[0].double_counting

    def _with_mu(self, moment: Lindbladian) -> Lindbladian:
        levels = quadratic(-self.mu * np.eye(self.flavours))
        return attrs.evolve(moment, hamiltonian=moment.hamiltonian + levels)

    @functools.cached_property
    def before(self) -> Lindbladian:
        assert self.start.channel is not None
        return self._with_mu(self.start.channel.moment)

    @functools.cached_property
    def samples(self) -> list[Lindbladian]:
        """The channel after t = 0, at its extremes and on its way. The latest is the last."""
        times = np.linspace(
            0, self.drive.end, QUENCH.samples if self.channel.driven is not False else 1
        )
        moments = [*self.drive.samples, *(lindbladian_at(self.channel, x) for x in times.tolist())]
        return [self._with_mu(x) for x in list(dict.fromkeys(moments[::-1]))[::-1]]

    @functools.cached_property
    def lattice(self) -> ChargeLattice:
        return conserved_charges([self.before, *self.drive.moments], self.flavours)

    @property
    def partners(self) -> list[int]:
        return [a ^ (self.start.order == "neel") for a in range(self.flavours)]

    def _check(self) -> None:
        if (flavours := max(x.flavours for x in self.drive.moments)) != self.flavours:
            raise InputError(
                f"The channel has {flavours} flavours, but start has {self.flavours}. A term such "
                f"as 0 * im.n({self.flavours - 1}) declares one."
            )
        unit = np.eye(flavours, dtype=int)
        for a, b in itertools.combinations_with_replacement(range(flavours), 2):
            is_mixed = a != b and not any(self.lattice.label(unit[a] - unit[b]))
            if is_mixed or not any(self.lattice.label(unit[a] + unit[b])):
                raise InputError(
                    f"The channel or the start {'mixes' if is_mixed else 'pairs'} the flavours {a} "
                    f"and {b}, but a lattice's quench needs a G that is diagonal."
                )
        if self.start.order == "neel" and not has_equal_spins(self._with_mu(self.drive.blended)):
            raise InputError(
                "start is a Néel state, whose other sublattice is this one with the spins "
                "exchanged, but the channel treats the spins unequally."
            )

    @functools.cached_property
    def past(self) -> Past:
        start, hopping = self.start, self.hopping
        mesh, (density, *_) = solved_densities(start)
        density = density if density.ndim == 2 else np.einsum("wii->wi", density).real
        near = QUENCH.panel * hopping * np.outer([-1, 1], 2.0 ** -np.arange(QUENCH.halvings))
        low, high = np.arcsinh(mesh[[0, -1]] / self._reach)
        far = np.sinh(np.arange(low, high, QUENCH.panel * hopping / self._reach))
        omega, widths = gauss_panels(np.unique(np.r_[mesh, near.ravel(), self._reach * far]), 2)
        whole = interpolated(omega, mesh, density)
        filled = np.einsum("wii->wi", start.hybridization_lesser(omega)).imag / (2 * np.pi)
        weights = widths[:, None, None] * np.stack([whole - filled, filled], axis=-1)
        kept = weights.any(axis=(1, 2))
        rho = start.steady_state.density_matrix
        return Past(self.before, rho, omega[kept], weights[kept], self._coherence)

    @property
    def _reach(self) -> float:
        return 2 * self.hopping + own_frequency([self.before], self.flavours)

    @property
    def _coherence(self) -> float:
        start, hopping = self.start, self.hopping
        is_metal = -np.diagonal(start.hybridization([0.0])[0]).imag > QUENCH.metallic * hopping
        if isinstance(start, SteadyLoop) or not is_metal.any() or not start.greens_function.beta:
            return hopping
        weight = abs(start.quasiparticle_weight[is_metal]).min()
        return float(max(weight * hopping / 2, np.pi / start.greens_function.beta))

    @property
    def alike(self) -> list[int]:
        """For each flavour, the lowest that equals it before t = 0 and after."""
        weights, labels = self.past.weights, []
        occupations = self.start.steady_state.occupations
        for a in range(self.flavours):
            differences = abs(weights - weights[:, a, None]).sum(axis=(0, 2)) / self.hopping**2
            labels.append(
                int((differences + abs(occupations - occupations[a]) < QUENCH.equal).argmax())
            )
        after = self._with_mu(self.drive.blended)
        both = Lindbladian(
            after.hamiltonian + self.before.hamiltonian / np.e, after.jumps + self.before.jumps
        )
        return [x[a] for a, x in enumerate(equivalences(both, labels))]

    def reservoirs(self, given: Sequence[Bath] | None, tol: float) -> list[Reservoir]:
        """Those that the start has too stay coupled. With None, that is all of the start's."""
        kernel = self.start.reservoirs
        earlier = dict(enumerate(self.start.model.get("reservoirs", [])))
        kept, new = list(earlier) if given is None else [], list[Bath]()
        for lead in given or ():
            same = (
                k
                for k, x in earlier.items()
                if k not in kept and same_description(x, describe(lead))
            )
            (new.append(lead) if (k := next(same, None)) is None else kept.append(k))
        found = []
        for leads, stays in ((kept, True), ([k for k in earlier if k not in kept], False)):
            if leads and kernel is not None:
                found.append(Reservoir(_as_one_lead(kernel, leads), (True, stays)))
        if new:
            fitted = fit_kernel(
                sum(new[1:], new[0]), max(tol / QUENCH.fit_ratio, QUENCH.finest_fit)
            )
            found.append(Reservoir(_as_one_lead(fitted, range(len(new))), (False, True)))
        return [x for x in found if len(x.kernel.poles)]


def _hopping(start: Loop) -> float:
    assert isinstance(start.lattice, BetheLattice)
    return start.lattice.half_bandwidth / 2


def _as_one_lead(kernel: Kernel, leads: Sequence[int]) -> Kernel:
    """No current is read, so their modes need not tell them apart."""
    own = np.isin(kernel.lead, leads)
    parts = kernel.poles[own], kernel.residues[own], 0 * kernel.lead[own]
    return Kernel(*parts, kernel.beta[:1], kernel.mu[:1], kernel.rate, kernel.error)
