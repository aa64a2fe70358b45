"""The constants of the steady-state loop, each with its meaning and its origin.

`core/tuning.py` defines the four origins. Energies are in units of the half bandwidth D.
docs/theory/dmft.md has the method.
"""

import attrs

from ...core.tuning import margin, rounding, tuned


@attrs.frozen
class SteadyParameters:
    """Its meshes, its sum over k, and the accuracy of its solves."""

    # The reservoirs are fitted this much closer than tol.
    fit_ratio: float = tuned(1000.0)
    # But no closer than this.
    finest_fit: float = rounding(1e-10)
    # A damping that every state has, so that the sum over k stays finite.
    lift: float = rounding(1e-7)
    # The first bath is that of a band with this damping.
    first_damping: float = tuned(0.1)
    # And at no lower temperature than this.
    first_temperature: float = tuned(0.05)
    # The first mesh has this step near the Fermi level.
    mesh_step: float = tuned(0.04)
    # It ends at this multiple of the model's highest energy. J falls as 1 / ω² at least.
    mesh_end: float = margin(30.0)
    # An interval of the mesh may lose this share of tol, for each D of its width.
    mesh_share: float = margin(0.1)
    # It is not halved below this width.
    finest_step: float = tuned(1e-5)
    # Nor once the mesh has so many points.
    most_points: int = tuned(4000)
    # The first mesh in k has so many points along an axis.
    first_k: int = tuned(6)
    # Each further one has this many times as many.
    k_growth: float = tuned(1.5)
    # None has more points than this in all.
    most_k: int = tuned(100_000)
    # The share of tol that the sum over k may take.
    k_share: float = margin(0.3)
    # An entry of J below this share of tol joins no flavours, and two that are so near are equal.
    unseen: float = margin(0.03)
    # Δ(t) is compared up to this time, in 1 / D.
    last_time: float = margin(60.0)
    # A solve is this much finer than the last change.
    tighter: float = tuned(10.0)
    # But no looser than this.
    loosest: float = tuned(1e-2)
    # It gets finer by this factor while the particles do not balance, or the loop stalls.
    refinement: float = tuned(3.0)
    # But by no more than this in all.
    finest: float = tuned(30.0)
    # The loop has stalled once so many iterations have not lowered the change.
    patience: int = tuned(4)
    # Iterations that are mixed.
    history: int = tuned(7)
    # A step of μ is the missing electrons of a flavour, times this and the model's width.
    mu_step: float = tuned(1.5)
    # A level by which a symmetric start is split, if it may order.
    seed: float = tuned(0.3)


STEADY = SteadyParameters()
