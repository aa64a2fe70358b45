"""The self-energy as a sum of poles below the real axis, from its values a little above it.

The AAA algorithm places the poles, and least squares give the residues of

    Σ(z) = Σ(∞) + Σ_k R_k / (z − p_k).

See docs/theory/selected-ci.md, Eq. (9).
"""

import attrs
import numpy as np
import scipy.linalg as la

from ....core.checks import Array
from ....numerics.rational import aaa
from ..orbitals.poles import Poles
from ..parameters import FIT


@attrs.frozen(eq=False)
class SelfEnergy:
    """h + Σ(z) = static + Σ_k residues[k] / (z − poles[k])."""

    static: Array
    poles: Array
    residues: Array

    def __call__(self, z: Array) -> Array:
        return np.asarray(
            self.static + np.tensordot(1 / (z[:, None] - self.poles), self.residues, 1)
        )

    def greens(self, z: Array, bath: Poles) -> Array:
        return np.linalg.inv(z[:, None, None] * np.eye(len(self.static)) - bath(z) - self(z))


@attrs.frozen(eq=False)
class SampledFunction:
    """Matrices that vanish at infinity, at the points `z`, with the `weight` of an error at each.

    In a Fermi liquid at T = 0, Im Σ and its slope vanish at ω = 0. The fit keeps that law.
    """

    z: Array
    values: Array
    weight: Array
    is_fermi_liquid: bool
    blur: float = 1.0  # below 1 where Σ has true structure close to the axis, as in an insulator

    def fit(self, tolerance: float) -> tuple[float, Array, Array]:
        """The weighted misfit, the poles and their residues.

        Sharp lines, and poles next to a Fermi liquid's ω = 0, stay only if they help much.
        """
        found = self._search(tolerance, FIT.clearance * self._lowest, 0.0)
        radius = (FIT.smooth_clearance if self.is_fermi_liquid else FIT.clearance) * self._lowest
        poles = found[1]
        is_near = self.is_fermi_liquid & (abs(poles) < radius)
        if not (is_near | self._are_sharp(poles)).any():
            return found
        smooth = self._search(tolerance, radius, FIT.sharp_pole)
        best = smooth if smooth[0] <= max(tolerance, FIT.smooth_cost * found[0]) else found
        return self._of_least_rank(best, tolerance)

    def smooth_fit(self, penalty: float) -> tuple[float, Array, Array]:
        """The same, less closely, by a function that stays small on the real axis.

        Its poles are the mirror images of every other point. The `penalty` on their residues keeps
        them from cancelling above the axis and ringing on it.
        """
        return self._with_poles(self.z[len(self.z) // 2 % 2 :: 2].conj(), penalty)

    def through(self, poles: Array, z: Array, values: Array, weight: Array) -> tuple[float, Array]:
        """The misfit at its own points, and the residues, if further points count as well."""
        if not len(poles):
            return float(abs(self.weight[:, None, None] * self.values).max()), self.values[:0]
        more = np.r_[self.z, z], np.concatenate([self.values, values]), np.r_[self.weight, weight]
        residues = SampledFunction(*more, self.is_fermi_liquid)._with_poles(poles)[2]
        found = np.tensordot(1 / (self.z[:, None] - poles), residues, 1)
        return float(abs(self.weight[:, None, None] * (found - self.values)).max()), residues

    def _are_sharp(self, poles: Array) -> Array:
        return np.asarray(-poles.imag < FIT.sharp_pole * self._height(poles))

    def _of_least_rank(
        self, found: tuple[float, Array, Array], tolerance: float
    ) -> tuple[float, Array, Array]:
        """The residue of a sharp line keeps only its strong directions.

        A Mott pole acts on one orbital. Noise in the others would give G a sharp line there.
        """
        misfit, poles, residues = found
        is_sharp = self._are_sharp(poles)
        if residues.shape[1] == 1 or not is_sharp.any() or is_sharp.all():
            return found
        lines, (left, sizes, right) = poles[is_sharp], np.linalg.svd(residues[is_sharp])
        effect = np.interp(lines.real, self.z.real, self.weight) / self._height(lines)
        is_noise = sizes * effect[:, None] < FIT.strong_line * max(tolerance, misfit)
        is_noise &= sizes < FIT.weak_direction * sizes[:, :1]
        strong = left @ (np.where(is_noise, 0, sizes)[..., None] * right)
        rest = self.values - np.tensordot(1 / (self.z[:, None] - lines), strong, 1)
        new, others, parts = attrs.evolve(self, values=rest)._with_poles(poles[~is_sharp])
        if new > FIT.taming_cost * max(tolerance, misfit):
            return found
        return new, np.r_[lines, others], np.concatenate([strong, parts])

    @property
    def _lowest(self) -> float:
        return float(self.z.imag[abs(self.z.real).argmin()])

    def _height(self, poles: Array) -> Array:
        return np.interp(poles.real, self.z.real, self.z.imag)

    def _search(
        self, tolerance: float, radius: float, sharpest: float
    ) -> tuple[float, Array, Array]:
        flat = self.values.reshape(len(self.z), -1)
        best = float(abs(self.weight[:, None] * flat).max()), np.zeros(0, complex), self.values[:0]
        if best[0] <= FIT.no_poles * tolerance:
            return best
        stalled = 0
        for rational in aaa(self.z, flat, self.weight, FIT.most_poles):
            if (
                rational.residual > FIT.worth_trying * tolerance
                and len(rational.support) < FIT.most_poles // 2
            ):
                continue
            found = self._tamed(rational.poles(), tolerance, radius, sharpest)
            stalled = 0 if found[0] < FIT.improvement * best[0] else stalled + 1
            if not stalled or found[0] <= tolerance:
                best = found
            if found[0] <= tolerance or stalled == FIT.most_stalls:
                break
        return best

    def _tamed(
        self, poles: Array, tolerance: float, radius: float, sharpest: float
    ) -> tuple[float, Array, Array]:
        """Far closer to the axis than the points, only a strong line is more than noise."""
        z, poles = self.z, poles.real - 1j * abs(poles.imag)
        found = self._with_poles(poles)
        height, trace = self._height(poles), np.einsum("kii->k", found[2])
        size = trace.real * np.interp(poles.real, z.real, self.weight) / height
        # A Mott pole has little weight on the spot, since it makes G vanish there.
        is_mott = trace.real > FIT.mott_share * abs(trace.sum()) + FIT.mott_height * height**2
        near = np.maximum(radius**2 - poles.real**2, 0)
        is_strong = (size > FIT.strong_line * tolerance) & ~(self.is_fermi_liquid & (near > 0))
        is_strong &= -poles.imag >= sharpest * height
        is_line = (trace.real > FIT.real_residue * abs(trace.imag)) & (is_strong | is_mott)
        depth = np.maximum(FIT.noise_depth * self.blur * height, np.sqrt(near))
        # An insulator has weak sharp lines too, such as a spin polaron's, and those need room.
        for share in FIT.gapped_depths if self.blur < 1 else (1.0,):
            if not (noise := (-poles.imag < share * depth) & ~is_line).any():
                return found
            tamed = self._with_poles(np.where(noise, poles.real - 1j * share * depth, poles))
            if tamed[0] <= FIT.taming_cost * max(tolerance, found[0]):
                break
        return tamed

    def _with_poles(self, poles: Array, penalty: float = 0.0) -> tuple[float, Array, Array]:
        """By least squares, for the Hermitian and the anti-Hermitian part of each residue."""
        weight, size = self.weight[:, None], self.values.shape[1:]
        matrix, target = weight / (self.z[:, None] - poles), weight[..., None] * self.values
        adjoint = target.conj().swapaxes(1, 2)
        rows = [np.hstack([matrix.real, -matrix.imag]), np.hstack([matrix.imag, matrix.real])]
        sides = [(target + adjoint) / 2, (target - adjoint) / 2j]
        if self.is_fermi_liquid:
            nearest = abs(self.z).argmin()
            law = (
                FIT.law_weight
                * weight[nearest]
                * np.array([1 / poles, abs(self.z[nearest]) / poles**2])
            )
            rows.append(np.hstack([law.imag, law.real]))
            sides.append(np.zeros((2, *size)))
        if penalty:
            rows.append(penalty * np.diag(np.tile(la.norm(matrix, axis=0), 2)))
            sides.append(np.zeros((2 * len(poles), *size)))
        system, wanted = np.vstack(rows), np.concatenate(sides).reshape(sum(map(len, rows)), -1)
        scale = la.norm(system, axis=0)
        parts = la.lstsq(
            system / scale,
            np.ascontiguousarray(wanted).view(float),
            cond=FIT.conditioning,
            lapack_driver="gelsy",
        )[0]
        parts = np.ascontiguousarray(parts / scale[:, None]).view(complex).reshape(2, -1, *size)
        residues = parts[0] + 1j * parts[1]
        return float(abs(np.tensordot(matrix, residues, 1) - target).max()), poles, residues
