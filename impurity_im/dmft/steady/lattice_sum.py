"""The lattice's answer to a Σ that has an occupation of its own.

With S for the empty or the filled part of Σ and the reservoirs, the bath's like part is

    G⁻¹ [Σ_k G_k S G_k†] G†⁻¹ − S,    G_k = [ζ − H(k)]⁻¹,  G = Σ_k G_k.

See docs/theory/dmft.md, Eq. (10).
"""

import functools
import itertools
import math
import time

import attrs
import numpy as np

from ...baths.matrices import dagger
from ...core.checks import Array
from ...lattices.base import Lattice, band_greens
from ...lattices.crystal import flavour_hoppings
from ...lattices.hoppings import SHIFT, Hoppings
from ...lattices.tight_binding import TightBindingLattice
from ...lattices.zone import inverses
from ...measure.keldysh import clipped
from ...numerics.patterns import blocks_of
from .parameters import STEADY


@attrs.frozen(eq=False, slots=False)
class KeldyshSum:
    """For so many `flavours`. A sum over k refines its meshes for at most so many `seconds`."""

    lattice: Lattice
    flavours: int
    seconds: float | None

    @functools.cached_property
    def moments(self) -> tuple[float, float, float]:
        return self.lattice.moments

    @functools.cached_property
    def _hoppings(self) -> Hoppings | None:
        """Unless each flavour has a copy of one band."""
        lattice = self.lattice
        if isinstance(lattice, TightBindingLattice) and lattice.hoppings.orbitals > 1:
            return flavour_hoppings(lattice, self.flavours)
        return None

    @property
    def levels(self) -> Array:
        """The lattice's own, which ζ holds."""
        hoppings = self._hoppings
        return self.moments[0] * np.eye(self.flavours) if hoppings is None else hoppings.on_site

    @property
    def variances(self) -> Array:
        """∫ J dω of each flavour."""
        hoppings = self._hoppings
        return np.full(self.flavours, self.moments[1]) if hoppings is None else hoppings.variances

    def bath(self, zeta: Array, parts: Array, allowed: float) -> tuple[Array, Array]:
        """The bath's two parts like `parts` (points, 2, ...), and an error at each point."""
        if self._hoppings is None:
            return clipped(_cavity(*self._of_band(zeta, parts), parts)), np.zeros(len(zeta))
        hops, found, errors = (
            self._hoppings.with_on_site(0 * self.levels),
            0 * parts,
            [0 * zeta[:, 0, 0].real],
        )
        done: dict[bytes, Array] = {}
        for own in blocks_of(abs(np.concatenate([hops.matrices, zeta, *parts])).max(axis=0) > 0):
            at = ..., own[:, None], own
            key = b"".join(x[at].tobytes() for x in (hops.matrices, zeta, parts))
            if key not in done:
                done[key], error = self._refined(hops.among(own), zeta[at], parts[at], allowed)
                errors.append(error)
            found[at] = done[key]
        return clipped(found), np.max(errors, axis=0)

    def _of_band(self, zeta: Array, parts: Array) -> tuple[Array, Array]:
        """In the eigenvectors of ζ, the sum is a divided difference of the band's G."""
        values, vectors = np.linalg.eig(zeta)
        inverse = np.linalg.inv(vectors)
        g = band_greens(self.lattice, self.moments, values.ravel()).reshape(values.shape)
        ratios = (g[:, :, None] - g[:, None].conj()) / (values[:, None].conj() - values[:, :, None])
        inner = ratios[:, None] * _between(inverse, parts)
        return (vectors * g[:, None]) @ inverse, _between(vectors, inner)

    def _refined(
        self, hops: Hoppings, zeta: Array, parts: Array, allowed: float
    ) -> tuple[Array, Array]:
        """Each point takes finer meshes in k, until two in a row have changed it by no more."""
        found, changes = 0 * parts, np.full((2, len(zeta)), np.inf)
        end, left = time.monotonic() + (self.seconds or math.inf), np.arange(len(zeta))
        for count in itertools.count():
            shape = hops.mesh_shape(round(STEADY.first_k * STEADY.k_growth**count))
            is_spent = math.prod(shape) > STEADY.most_k or time.monotonic() > end
            if not len(left) or (is_spent and count > 2):
                break
            h = hops.on_mesh(shape, SHIFT).reshape(-1, *zeta.shape[1:])
            new = _cavity(*_on_mesh(h, zeta[left], parts[left]), parts[left])
            change = abs(new - found[left]).reshape(len(left), -1).max(axis=1)
            found[left], changes[:, left] = (
                new,
                [changes[1, left], change if count else np.inf + change],
            )
            left = left[changes[:, left].max(axis=0) > allowed]
        return found, changes[1]


def _between(matrices: Array, parts: Array) -> Array:
    return np.asarray(matrices[:, None] @ parts @ dagger(matrices)[:, None])


def _cavity(greens: Array, summed: Array, parts: Array) -> Array:
    return _between(np.linalg.inv(greens), summed) - parts


def _on_mesh(h: Array, zeta: Array, parts: Array) -> tuple[Array, Array]:
    """The means of G_k and of G_k S G_k†."""
    greens, summed, size = 0 * zeta, 0 * parts, zeta.shape[1]
    for k, (own, both) in enumerate(zip(zeta, parts, strict=True)):
        each = inverses(own, h).reshape(len(h), -1)
        pairs = (each.T @ each.conj()).reshape((size,) * 4) / len(h)
        greens[k], summed[k] = (
            each.mean(axis=0).reshape(size, size),
            np.einsum("abcd,sbd->sac", pairs, both),
        )
    return greens, summed
