"""An impurity solver in TRIQS's conventions: Δ(ω) and levels in, G and Σ out."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..baths.base import Bath
from ..baths.kernel import fit_kernel
from ..baths.models import MAX_TABLE_POINTS, LorentzianBath, TabulatedBath
from ..channels.base import ImpurityChannel, LindbladChannel, Lindbladian
from ..channels.operators import MAX_FLAVOURS, Operator, as_operator, c, c_dag, size_of
from ..checks import Array, by
from ..errors import InputError
from ..influence.base import InfluenceBuilder
from ..io.hybridization import diagonal_of, physical_density
from ..measure.greens import GreensFunction
from ..measure.results import Result
from ..propagators.base import Propagator
from ..solver import Experience, Solver
from .atom import atomic_greens_function, on_mesh

Blocks: TypeAlias = dict[str, Array]
SHARED_OPTIONS = ("builder", "propagator", "comm", "max_memory")  # with `Solver`


@attrs.frozen(eq=False, repr=False, kw_only=True)
class DMFTResult(Result):
    """Each function is a dict from a block's name to an array of shape (points, size, size).

    G⁻¹ = ω − levels − Δ − Σ. `G_iw` and `Sigma_iw` start at ω₀, and are None where the model has
    no Matsubara frequencies. `density[block][i, j]` is ⟨c†_j c_i⟩.
    """

    _kind = "dmft-result"
    omega: Array
    G_w: Blocks
    Sigma_w: Blocks
    G_iw: Blocks | None
    Sigma_iw: Blocks | None
    density: Blocks
    greens_function: GreensFunction

    def _distance(self, other: "DMFTResult") -> float:
        return self.greens_function._distance(other.greens_function)

    def _summary(self) -> str:
        state = self.greens_function.steady_state._summary()
        return f"blocks {', '.join(self.G_w)} on {len(self.omega)} points, {state}"


def _structure(value: Any, name: str) -> tuple[tuple[str, int], ...]:
    try:
        pairs = [
            (block, size)
            for block, size in (value.items() if isinstance(value, Mapping) else value)
        ]
    except (TypeError, ValueError):
        pairs = []
    names = [block for block, _ in pairs]
    if (
        not names
        or not all(isinstance(x, str) and x and "/" not in x for x in names)
        or len(set(names)) < len(names)
    ):
        raise InputError(
            f"{name} = {value!r}, but it must be distinct names with sizes, such as [('up', 1), "
            "('down', 1)]."
        )
    sizes = [
        checks.count(len(x) if isinstance(x, list) else x, f"The size of block {b!r}")
        for b, x in pairs
    ]
    if sum(sizes) > MAX_FLAVOURS:
        raise InputError(f"{name} has {sum(sizes)} flavours, but the limit is {MAX_FLAVOURS}.")
    return tuple(zip(names, sizes, strict=True))


def checked_mesh(value: Any, name: str) -> Array:
    omega = checks.real_vector(value, name)
    if len(omega) > MAX_TABLE_POINTS or len(np.unique(omega)) < 2:
        raise InputError(
            f"{name} has {len(omega)} points, but it needs from 2 distinct ones to "
            f"{MAX_TABLE_POINTS}."
        )
    return omega


@attrs.frozen(eq=False)
class DMFTSolver:
    """Solves impurity problems on the mesh `omega`, each starting from what the last one learnt.

    `gf_struct` lists (block, size). Flavours are numbered by the index within a block first, and
    then by block. The Fermi level is at ω = 0. `n_iw` counts the Matsubara frequencies, and the
    other keywords are those of `Solver`.
    """

    gf_struct: Sequence[tuple[str, int]] = attrs.field(validator=by(_structure))
    beta: float = attrs.field(validator=by(checks.zero_to_inf))
    omega: Array = attrs.field(validator=by(checked_mesh), repr=False)
    tol: float = attrs.field(default=1e-3, validator=by(checks.fraction))
    n_iw: int = attrs.field(kw_only=True, default=1025, validator=by(checks.count))
    builder: InfluenceBuilder | str | None = attrs.field(kw_only=True, default=None)
    propagator: Propagator | str | None = attrs.field(kw_only=True, default=None)
    comm: Any = attrs.field(kw_only=True, default=None, repr=False)
    max_memory: float | None = attrs.field(kw_only=True, default=None)
    _experience: Experience = attrs.field(init=False, factory=Experience, repr=False)

    def solve(
        self,
        Delta_w: Mapping[str, ArrayLike],
        levels: Mapping[str, ArrayLike],
        h_int: Operator,
        *,
        jumps: Sequence[Operator] = (),
        occupation: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> DMFTResult:
        """G and Σ for the hybridisation `Delta_w` on this solver's mesh.

        A block of `Delta_w` has shape (points,) or (points, size, size). A block of `levels` is a
        number, a diagonal or a Hermitian matrix. `occupation` replaces the Fermi function by a
        table on the mesh, for all blocks or for each. `jumps` are Lindblad operators.
        """
        index = self._flavours_of_blocks()
        flavours, omega = sum(map(len, index.values())), self.omega
        delta, h = (
            np.zeros((len(omega), flavours), complex),
            np.zeros((flavours, flavours), complex),
        )
        baths: list[TabulatedBath | None] = [None] * flavours
        Delta_w, levels = self._by_block(Delta_w, "Delta_w"), self._by_block(levels, "levels")
        fillings: Mapping[str, Any] = (
            self._by_block(occupation, "occupation")
            if isinstance(occupation, Mapping)
            else dict.fromkeys(index, occupation)
        )
        for block, own in index.items():
            delta[:, own] = self._hybridization(Delta_w[block], len(own), f"Delta_w[{block!r}]")
            h[np.ix_(own, own)] = _levels(levels[block], len(own), f"levels[{block!r}]")
            for a in own:
                density = physical_density(
                    omega, delta[:, a].imag, "im", f"Delta_w[{block!r}], point {{}}".format
                )
                if density.any():
                    baths[a] = TabulatedBath(omega, density, fillings[block], beta=self.beta)
                delta[:, a] = delta[:, a].real - 1j * np.pi * density
        shift = np.zeros(flavours)
        for a, bath in enumerate(baths):
            twin = next((b for b in range(a) if np.array_equal(delta[:, a], delta[:, b])), None)
            shift[a], delta[:, a] = (
                _constant_part(delta[:, a], omega, bath)
                if twin is None
                else (shift[twin], delta[:, twin])
            )

        hamiltonian = as_operator(h_int, "h_int")
        if hamiltonian.flavours > flavours:
            raise InputError(
                f"h_int acts on flavour {hamiltonian.flavours - 1}, but gf_struct has {flavours} "
                "flavours."
            )
        for (a, b), value in np.ndenumerate(h + np.diag(shift)):
            hamiltonian += value * c_dag(a) * c(b)
        moment = Lindbladian.checked(
            hamiltonian, list(jumps) if isinstance(jumps, tuple) else jumps
        )
        isolated = moment.is_closed and not any(baths)
        if isolated:
            greens = atomic_greens_function(moment, flavours, self.beta)
        else:
            greens = self._greens_function(
                LindbladChannel(hamiltonian, moment.jumps),
                self._thermalised(baths, moment),
                self.tol,
            )

        # One-body terms of h_int belong to Σ, and the constant part of Δ does not.
        static = greens._levels - h - np.diag(shift)
        sigma = greens.self_energy(omega) + static
        inverse = (omega[:, None] - delta)[:, :, None] * np.eye(flavours) - h - sigma
        # Dyson's equation keeps A ≥ 0, so G can be fed back as Δ. The tiny width guards a pole.
        G_w = (
            on_mesh(greens, omega)
            if isolated
            else np.linalg.inv(inverse + 1e-12j * np.ptp(omega) * np.eye(flavours))
        )

        def split(values: Array) -> Blocks:
            return {block: values[..., own, :][..., own] for block, own in index.items()}

        thermal = 0 < greens._beta < math.inf
        z = 1j * greens.matsubara_frequencies(self.n_iw) if thermal else np.zeros(0)
        density = np.array(
            [
                [greens.steady_state.expect(c_dag(j) * c(i)) for j in range(flavours)]
                for i in range(flavours)
            ]
        )
        return DMFTResult(
            omega=omega,
            G_w=split(G_w),
            Sigma_w=split(sigma),
            G_iw=split(greens.retarded(z)) if thermal else None,
            Sigma_iw=split(greens.self_energy(z) + static) if thermal else None,
            density=split(np.real_if_close(density, tol=1e6)),
            greens_function=greens,
            error=greens.error,
            model=greens.model,
            settings=greens.settings,
        )

    def _greens_function(
        self, channel: ImpurityChannel, baths: Sequence[Bath | None], tol: float
    ) -> GreensFunction:
        options = {name: getattr(self, name) for name in SHARED_OPTIONS}
        solver = Solver(channel, list(baths), tol=tol, **options)
        learnt, own = self._experience, solver._experience
        own.first_cut, own.horizon = (
            learnt.first_cut and min(learnt.first_cut * tol, 0.03),
            learnt.horizon,
        )
        greens = solver.greens_function()
        # The next solve repeats the last three runs, or coarser ones if they had much to spare.
        if "cut" in greens.settings and greens.error:
            learnt.first_cut = (
                10 * greens.settings["cut"] / tol * (math.sqrt(10) if greens.error < tol / 4 else 1)
            )
        learnt.horizon = 0.8 * own.horizon
        return greens

    def _thermalised(
        self, baths: Sequence[Bath | None], moment: Lindbladian
    ) -> Sequence[Bath | None]:
        """A flavour with Δ = 0 gets a thermal bath too weak to shift anything by `tol`."""
        if all(baths) or not moment.is_closed:
            return baths
        peak = max(np.pi * bath.density.max() for bath in baths if isinstance(bath, TabulatedBath))
        scale = max(size_of(moment.hamiltonian), float(np.ptp(self.omega)) / 20)
        slowest = min(peak, scale, max(np.pi / self.beta if self.beta else scale, scale / 100))
        weak = LorentzianBath(self.tol * slowest / 30, 2 * scale, beta=self.beta)
        return [bath or weak for bath in baths]

    def _flavours_of_blocks(self) -> dict[str, list[int]]:
        order = sorted((i, k) for k, (_, size) in enumerate(self.gf_struct) for i in range(size))
        return {
            block: [order.index((i, k)) for i in range(size)]
            for k, (block, size) in enumerate(self.gf_struct)
        }

    def _by_block(self, values: Any, name: str) -> Mapping[str, Any]:
        names = [block for block, _ in self.gf_struct]
        if not isinstance(values, Mapping):
            raise InputError(
                f"{name} is a {type(values).__name__}, but it must be a dict with the keys {names}."
            )
        for key in values.keys() - names:
            raise InputError(f"{name}: {checks.unknown('block', key, names)}")
        for key in set(names) - values.keys():
            raise InputError(f"{name} lacks the block {key!r}.")
        return values

    def _hybridization(self, value: Any, size: int, name: str) -> Array:
        delta, points = checks.numeric_array(value, name), len(self.omega)
        if delta.shape == (points,) or (delta.shape == () and delta == 0):
            return np.broadcast_to(delta, (size, points)).T
        if delta.shape != (points, size, size):
            raise InputError(
                f"{name} has shape {delta.shape}, but it must be ({points},) or ({points}, "
                f"{size}, {size})."
            )
        return diagonal_of(delta, self.omega, name)


def _levels(value: Any, size: int, name: str) -> Array:
    levels = checks.numeric_array(value, name)
    if levels.shape in ((), (size,)):
        levels = np.diag(np.broadcast_to(levels, size))
    if (
        levels.shape != (size, size)
        or abs(levels - levels.conj().T).max() > 1e-10 * abs(levels).max()
    ):
        raise InputError(
            f"{name} = {value}, but it must be a real number, {size} of them, or a Hermitian "
            f"{size} × {size} matrix."
        )
    return (levels + levels.conj().T) / 2


def _constant_part(delta: Array, omega: Array, bath: TabulatedBath | None) -> tuple[float, Array]:
    """The constant in Re Δ, which acts as a level, and the Δ that is in fact solved.

    The solver sees only Im Δ. So the real part is compared with its Kramers-Kronig transform.
    """
    if bath is None:
        if np.ptp(delta.real) > 1e-9 * abs(delta).max():
            raise InputError(
                "A block of Delta_w is real and not constant, but a retarded Δ is complex: it "
                "enters through J = −Im Δ / π. Give isolated poles a width that the mesh resolves."
            )
        return float(delta.real.mean()), delta
    kernel = fit_kernel(attrs.evolve(bath, beta=0.0, occupation=None), 1e-4)
    implied = kernel.hybridization(omega + 0j).real
    # The weights favour the band, and suit any mesh.
    order = np.argsort(omega)
    mass = np.cumsum(-delta.imag[order] * np.gradient(omega[order]))
    excess = (delta.real - implied)[
        order[np.searchsorted(mass, np.linspace(0.02, 0.98, 49) * mass[-1])]
    ]
    constant = float(np.median(excess))
    scatter = float(np.median(abs(excess - constant)))
    if abs(constant) > max(5 * scatter, 2e-3 * kernel.rate):
        return (
            constant,
            delta if scatter < 0.02 * kernel.rate else implied + constant + 1j * delta.imag,
        )
    if scatter < 0.02 * kernel.rate:
        return 0.0, delta
    if delta.real.any():
        warnings.warn(
            f"Re Δ differs by about {scatter:.2g} from the Kramers-Kronig transform of Im Δ, "
            "which is "
            "used in its place. The mesh may be too short or too coarse.",
            stacklevel=3,
        )
    return 0.0, implied + 1j * delta.imag
