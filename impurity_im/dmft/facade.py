"""An impurity solver in TRIQS's conventions: Δ(ω) and levels in, G and Σ out."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ..baths.base import Bath, fermi
from ..baths.matrices import dagger
from ..baths.models import LorentzianBath, TabulatedBath
from ..channels.base import LindbladChannel, Lindbladian
from ..channels.operators import Operator, c, c_dag, size_of
from ..core import checks
from ..core.checks import Array, by
from ..core.errors import InputError
from ..io.triqs_objects import converted, is_operator
from ..measure.correlations import RETARDED
from ..measure.greens import GreensFunction, own_mesh
from ..measure.keldysh import density_of
from ..measure.results import Result
from ..plots.report import Report
from ..runtime import memory
from ..runtime.parallel import communicator_of
from ..solver.choice import require_room
from ..solver.options import Options
from .atom import atomic_greens_function, on_mesh
from .inputs import Hybridization, checked_mesh, checked_structure, flavours_of_blocks, level_matrix
from .numbering import warn_if_misnumbered
from .parameters import OUTPUT
from .precision import NextSolve
from .series import SHARED_OPTIONS, ImpurityProblem, Series
from .sources import Source

Blocks: TypeAlias = dict[str, Array]

_POLE_WIDTH = 1e-12  # of the mesh
_ROUNDINGS = 1e6  # within which a density is real


class _Doubtful(Blocks):
    """Matsubara values of a state that is not thermal. Only one who reads them needs a warning."""

    def __init__(self, blocks: Blocks, doubt: str) -> None:
        super().__init__(blocks)
        self.doubt = doubt

    def __getitem__(self, block: str) -> Array:
        warnings.warn(self.doubt, stacklevel=2)
        return super().__getitem__(block)


@attrs.frozen(eq=False, repr=False, kw_only=True)
class DMFTResult(Result):
    """Each function is a dict from a block's name to an array of shape (points, size, size).

    G⁻¹ = ω − levels − Δ − Σ. `G_iw` and `Sigma_iw` start at ω₀, and are None where the model has
    no Matsubara frequencies. `density[block][i, j]` is ⟨c†_j c_i⟩. `G_w` and `Sigma_w` are at
    `omega` + i `eta`. So are `G_lesser` and `Sigma_lesser`, with G^< = G (Δ^< + Σ^<) G†. They are
    None for a state that is not thermal if `eta` is above 0, and in files of version 0.1.0.
    """

    stored_as = "dmft-result"
    omega: Array
    G_w: Blocks
    Sigma_w: Blocks
    G_iw: Blocks | None
    Sigma_iw: Blocks | None
    density: Blocks
    greens_function: GreensFunction
    eta: float = 0.0
    G_lesser: Blocks | None = None
    Sigma_lesser: Blocks | None = None

    @property
    def continuation_error(self) -> float:
        """How far G(t) moves between baths that fit the given Δ. It is 0 for a real-axis Δ."""
        return self.greens_function.continuation_error

    def __attrs_post_init__(self) -> None:
        if self.G_iw is not None and (doubt := self.greens_function.doubt):
            for name in ("G_iw", "Sigma_iw"):
                object.__setattr__(self, name, _Doubtful(getattr(self, name), doubt))

    def summary(self) -> str:
        state = self.greens_function.steady_state.summary()
        return f"blocks {', '.join(self.G_w)} on {len(self.omega)} points, {state}"

    def report(self, omega: ArrayLike | None = None) -> Report:
        return self.greens_function.report(np.sort(self.omega) if omega is None else omega)


@attrs.frozen(eq=False)
class DMFTSolver(Options):
    """An impurity solver in TRIQS's conventions. Each solve starts from what the last one learnt.

    The Fermi level is at ω = 0. Further keywords are those of `Solver`.

    Args:
        gf_struct: A list of (block, size). Flavours are numbered by the index within a block
            first, and then by block.
        beta: The inverse temperature.
        omega: The real mesh, of shape (points,), on which Δ is given and G and Σ are returned,
            or a MeshReFreq. With None it is that of a BlockGf, or else one that suits the result.
        tol: The absolute error wanted in ρ and in G(t).
        n_iw: The number of Matsubara frequencies in the result.
    """

    gf_struct: Sequence[tuple[str, int]] = attrs.field(validator=by(checked_structure))
    beta: float = attrs.field(validator=by(checks.zero_to_inf))
    omega: Array | None = attrs.field(
        default=None, validator=by(checks.optional(checked_mesh)), repr=False
    )
    tol: float = attrs.field(default=1e-3, validator=by(checks.fraction))
    n_iw: int = attrs.field(kw_only=True, default=1025, validator=by(checks.count))
    _series: Series = attrs.field(init=False, factory=Series, repr=False)

    def c(self, block: str, index: int = 0) -> Operator:
        """The annihilator by block and index, as in TRIQS."""
        if block not in (flavours := flavours_of_blocks(self.gf_struct)):
            raise checks.unknown("block", block, flavours)
        if checks.whole(index, "index") >= len(own := flavours[block]):
            raise InputError(f"index = {index}, but block {block!r} has the size {len(own)}.")
        return c(own[int(index)])

    def c_dag(self, block: str, index: int = 0) -> Operator:
        """The creator by block and index."""
        return self.c(block, index).dagger()

    def n(self, block: str, index: int = 0) -> Operator:
        """The occupation by block and index."""
        return self.c_dag(block, index) * self.c(block, index)

    def solve(
        self,
        Delta_w: Mapping[str, ArrayLike] | None = None,
        levels: Mapping[str, ArrayLike] | None = None,
        h_int: Operator | None = None,
        *,
        jumps: Sequence[Operator] = (),
        occupation: ArrayLike | Mapping[str, ArrayLike] | None = None,
        eta: float = 0.0,
        Delta_iw: Mapping[str, ArrayLike] | None = None,
        Delta_tau: Mapping[str, ArrayLike] | None = None,
        G0_iw: Mapping[str, ArrayLike] | None = None,
        Delta_lesser: Mapping[str, ArrayLike] | None = None,
    ) -> DMFTResult:
        """G and Σ for one hybridisation, in one of four forms. Each may be TRIQS's BlockGf.

        Args:
            Delta_w: For each block, Δ on the mesh, as (points,) or (points, size, size).
            levels: For each block, a number, a diagonal or a Hermitian matrix, counted from μ.
            h_int: The interaction, as an `Operator` of ours or of TRIQS.
            jumps: Lindblad operators.
            occupation: A table in place of the Fermi function, for all blocks or for each.
            eta: `Delta_w` was taken at ω + iη. The results on the mesh are then there too.
            Delta_iw: Δ at ω_n, from n = 0 on.
            Delta_tau: Δ at evenly spaced τ, from 0 to β.
            G0_iw: The Weiss field 1 / (iω_n − levels − Δ), from n = 0 on. It needs no `levels`.
            Delta_lesser: Δ^<(ω) = 2πi J f beside `Delta_w`, and of its shapes. It replaces the
                Fermi function, and f may be a matrix.
        """
        index, eta = flavours_of_blocks(self.gf_struct), checks.non_negative(eta, "eta")
        require_room(sum(map(len, index.values())), self.max_memory or memory.current_limit())
        forms = {"Delta_w": Delta_w, "Delta_iw": Delta_iw, "Delta_tau": Delta_tau, "G0_iw": G0_iw}
        source = Source.of(forms, index, self.beta, self.omega)
        if h_int is None or (levels is None) != (G0_iw is not None):
            raise InputError(
                "h_int is missing. For no interaction, pass 0."
                if h_int is None
                else "levels is missing: give each block's, counted from μ."
                if levels is None
                else "levels is given beside G0_iw, which holds them already. Leave them out."
            )
        hamiltonian = self._interaction(h_int, index)
        if eta and source.name != "Delta_w" and source.omega is None:
            raise InputError(f"eta = {eta}, but there is no Delta_w or omega that it could be for.")
        ranks = communicator_of(self.comm)
        given = source.hybridization(occupation, eta, self.tol, ranks, Delta_lesser)
        scale = 0.0 if given.delta is None else float(abs(given.delta.imag).max())
        h = level_matrix(dict.fromkeys(index, 0) if levels is None else levels, index, scale)
        for (a, b), value in np.ndenumerate(h + given.shift):
            hamiltonian += value * c_dag(a) * c(b)
        if isinstance(jumps, list | tuple):
            jumps = [converted(x, index, "jumps") if is_operator(x) else x for x in jumps]
        moment = Lindbladian.checked(hamiltonian, jumps)
        if moment.is_closed and not given.baths:
            atom = atomic_greens_function(moment, len(h), self.beta)
            omega = own_mesh(atom) if source.omega is None else source.omega
            return self._result(atom, given, h, omega, eta, None if eta else on_mesh(atom, omega))
        channel = LindbladChannel(hamiltonian, moment.jumps)
        self._series.options = {name: getattr(self, name) for name in (*SHARED_OPTIONS, "progress")}
        problem = ImpurityProblem(channel, self._thermalised(given.baths, moment, len(h)))
        greens = self._series.solve(problem, NextSolve(self.tol), self.comm).greens
        if source.omega is not None and source.name == "Delta_w":
            self._warn_if_mesh_is_short(greens, source.omega)
        omega = own_mesh(greens) if source.omega is None else source.omega
        return self._result(greens, given, h, omega, eta)

    def _interaction(self, h_int: Any, index: dict[str, list[int]]) -> Operator:
        hamiltonian, flavours = converted(h_int, index, "h_int"), sum(map(len, index.values()))
        if hamiltonian.flavours > flavours:
            raise InputError(
                f"h_int acts on flavour {hamiltonian.flavours - 1}, but gf_struct has {flavours} "
                "flavours."
            )
        if not is_operator(h_int):
            warn_if_misnumbered(hamiltonian, index)
        return hamiltonian

    def _warn_if_mesh_is_short(self, greens: GreensFunction, omega: Array) -> None:
        ends, retarded = np.array([omega.min(), omega.max()]), greens.part(RETARDED)
        logs = np.diff(np.log(ends[:, None] - retarded.poles), axis=0)[0]
        lost = 1 + (logs @ np.einsum("kii->ki", retarded.amplitudes)).real.max() / np.pi
        if lost > OUTPUT.lost_weight + OUTPUT.lost_errors * (greens.error or self.tol):
            warnings.warn(
                f"The mesh omega, from {ends[0]:.3g} to {ends[1]:.3g}, cuts off {lost:.0%} of the "
                "spectral weight. A Δ made from this G_w would lack it. Widen the mesh.",
                stacklevel=3,
            )

    def _result(
        self,
        greens: GreensFunction,
        given: Hybridization,
        h: Array,
        omega: Array,
        eta: float,
        G_w: Array | None = None,
    ) -> DMFTResult:
        index = flavours_of_blocks(self.gf_struct)
        flavours = len(h)
        # One-body terms of h_int belong to Σ, and the constant part of Δ does not.
        static = greens.levels - h - given.shift
        sigma = greens.self_energy(omega + 1j * eta) + static
        if G_w is None:
            # Dyson's equation keeps A ≥ 0, so G can be fed back as Δ. The width guards a pole.
            z: Array = omega + 1j * (eta or _POLE_WIDTH * np.ptp(omega))
            G_w = np.linalg.inv(z[:, None, None] * np.eye(flavours) - given.at(z) - h - sigma)

        def split(values: Array) -> Blocks:
            return {block: values[..., own, :][..., own] for block, own in index.items()}

        lesser = self._lesser(greens, given, omega, eta, G_w, sigma)
        thermal = greens.has_matsubara
        z = 1j * (greens.matsubara_frequencies(self.n_iw) if thermal else np.zeros(0))
        expect, every = greens.steady_state.expect, range(flavours)
        density = np.array([[expect(c_dag(j) * c(i)) for j in every] for i in every])
        return DMFTResult(
            omega=omega,
            G_w=split(G_w),
            Sigma_w=split(sigma),
            G_iw=split(greens.retarded(z)) if thermal else None,
            Sigma_iw=split(greens.self_energy(z) + static) if thermal else None,
            density=split(np.real_if_close(density, tol=_ROUNDINGS)),
            greens_function=greens,
            eta=eta,
            G_lesser=lesser and split(lesser[0]),
            Sigma_lesser=lesser and split(lesser[1]),
            error=greens.error,
            model=greens.model,
            settings=greens.settings,
        )

    def _lesser(
        self,
        greens: GreensFunction,
        given: Hybridization,
        omega: Array,
        eta: float,
        G: Array,
        sigma: Array,
    ) -> tuple[Array, Array] | None:
        """G^< and Σ^<, for the retarded functions on the mesh."""
        f = fermi(omega, self.beta, 0.0)[:, None, None]
        if greens.beta >= 0 and greens.disturbance is None:
            return -f * (G - dagger(G)), -f * (sigma - dagger(sigma))
        if eta:
            return None
        filled = f * density_of(given.at(omega + 0j)) if given.filled is None else given.filled
        own = greens.self_energy_lesser(omega)
        return G @ (2j * np.pi * filled + own) @ dagger(G), own

    def _thermalised(
        self, baths: Mapping[tuple[int, ...], Bath], moment: Lindbladian, flavours: int
    ) -> Mapping[tuple[int, ...], Bath]:
        """A flavour with Δ = 0 gets a thermal bath too weak to shift anything by `tol`."""
        bare = set(range(flavours)).difference(*baths)
        tables = [y for x in baths.values() for y in x.leads if isinstance(y, TabulatedBath)]
        if not bare or not moment.is_closed or not tables:
            return baths
        peak = max(np.pi * abs(bath.density).max() for bath in tables)
        span = max(float(np.ptp(bath.omega)) for bath in tables)
        scale = max(size_of(moment.hamiltonian), span / OUTPUT.mesh_share)
        slowest = min(
            peak,
            scale,
            max(np.pi / self.beta if self.beta else scale, scale / OUTPUT.slowest_share),
        )
        weak = LorentzianBath(self.tol * slowest / OUTPUT.weaker, 2 * scale, beta=self.beta)
        return {**baths, **{(a,): weak for a in bare}}


def following(solver: DMFTSolver, earlier: DMFTSolver | None) -> DMFTSolver:
    """This solver, set to start from what the `earlier` one has learnt."""
    if earlier is not None:
        solver._series.warm_start = earlier._series.warm_start
    return solver
