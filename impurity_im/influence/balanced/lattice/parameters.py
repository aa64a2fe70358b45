"""The constants of a lattice's quench, each with its meaning and its origin.

`core/tuning.py` defines the four origins. Energies are in units of the hopping v, and times in its
inverse. docs/theory/lattice-quench.md has the method.
"""

import attrs

from ....core.tuning import derived, margin, rounding, tuned


@attrs.frozen
class FunctionParameters:
    """The decaying functions in which the modes hold the past."""

    # The range of the rate γ at which late ages are discounted. Within it, γ is the coherence.
    discounts: tuple[float, float] = tuned((0.03, 0.1))
    # The cut at which the next three hold.
    usual_cut: float = tuned(1e-5)
    # The distance between two poles within the bands.
    spacing: float = tuned(0.65)
    # Their distance from the real axis, in spacings.
    damping: float = tuned(2.5)
    # The last pole lies this far beyond the bands.
    tail: float = tuned(5.0)
    # The spacing falls with this power of the cut, and the tail grows with its inverse.
    power: float = margin(0.1)
    # Beyond the bands, the spacing grows by this share of the distance from them.
    growth: float = tuned(0.5)
    # A band reaches this far beyond the free one.
    broadening: float = tuned(0.7)
    # The turning of the hopping's phase widens it by at most this. A faster one is a step.
    fastest_phase: float = tuned(6.0)
    # A transition of the atom with less weight has no band.
    least_transition: float = rounding(1e-4)
    # The dampings of poles that may be added for the sharp features of the start, in γ.
    sharp_dampings: tuple[float, ...] = tuned((0.5, 1.5, 4.0))
    # One is added while it takes a coefficient above this times √cut.
    least_sharp: float = tuned(0.3)
    # But no more than so many.
    most_sharp: int = tuned(24)
    # G is recorded this many times in the period of the highest frequency within the bands.
    records: int = tuned(6)


@attrs.frozen
class ProbeParameters:
    """The modes and the probes."""

    # The least weight of a probe, in cuts. So each has a small hierarchy of its own.
    least_weight: float = tuned(60.0)
    # A probe's weight is this times the root of its share in G, since deep states have more of it.
    emphasis: float = tuned(0.15)
    # The modes' Gramians discount late times at this share of the start's coherence.
    decay_share: float = tuned(0.6)
    # Within this range.
    decays: tuple[float, float] = tuned((0.02, 0.25))
    # Damping at the edge of the basis, in the window's width. The next is tried if a run grows.
    absorptions: tuple[float, ...] = tuned((0.5, 1.5, 4.5))
    # In the balancing, the shares of the start, of the mean over time, and of that along G's path.
    shares: tuple[float, float, float] = tuned((0.15, 0.45, 0.4))
    # The gain with which the bath takes back a drift of the energy, and of a flavour's particles.
    restoring: tuple[float, float] = tuned((2.5, 1.5))
    # What is taken back of the start's errors fades once G has changed by this share.
    fading: float = tuned(0.3)
    # Levels of the band that stands in for G in the first run.
    guessed_levels: int = tuned(200)


@attrs.frozen
class TaperParameters:
    """The window on a Néel state's past, and the functions, modes and probes that go with it."""

    # There is none if the order has lasted for less than this time in the first run.
    lifetime: float = tuned(1.0)
    # Its length at the usual cut, in the inverse of the lesser of v and the distance to a band.
    length: float = tuned(4.5)
    # A band begins where this share of the start's J lies nearer to the Fermi level.
    gap_weight: float = tuned(0.02)
    # A window that is longer than this, in 1 / γ, would end no ages that the functions hold.
    longest: float = derived(3.0)
    # In place of the functions' own: the dampings of added poles, their least gain, their number.
    sharp_dampings: tuple[float, ...] = tuned((2.0, 4.0, 7.0))
    least_sharp: float = tuned(0.05)
    most_sharp: int = tuned(20)
    # The modes are also balanced for a change of the bath at any frequency, of this squared size.
    disturbance: float = tuned(3e-4)
    # The frequencies at which that is taken.
    frequencies: int = tuned(101)
    # In place of the probes' own least weight.
    least_weight: float = tuned(200.0)


@attrs.frozen
class RunParameters:
    """The past, the steps in time, and the falling cuts."""

    # The past is run at these multiples of the cut in turn.
    past_cuts: tuple[float, ...] = tuned((30.0, 5.0, 1.0))
    # But at no coarser cut than this.
    coarsest_past: float = tuned(3e-4)
    # The bath is switched on during this time, in 1 / γ.
    ramp: float = tuned(0.7)
    # Each stage then goes on in spans of this time, in 1 / γ.
    span: float = tuned(0.25)
    # Until one has changed ρ, and the probes' reading, by less than these times cut^p.
    settled: tuple[float, float] = margin((2.0, 150.0))
    # That p, with which a run's own error falls.
    error_power: float = tuned(0.7)
    # But for no more than so many.
    most_spans: int = tuned(12)
    # A miss of the start's ρ by less than this share of tol is left alone.
    matched: float = tuned(0.2)
    # A change of ρ belongs to a slow mode if this share of it outlasts the first stage.
    outlasting: float = tuned(0.03)
    # Slow modes that are matched, at most. One orbital has only its spin.
    most_slow: int = tuned(4)
    # The error of one step in time, in cuts.
    step_error: float = margin(30.0)
    # The first step, in the inverse of the window's width.
    first_step: float = tuned(0.05)
    # An entry of ρ above this shows that a run has grown.
    grown: float = derived(1.5)
    # The first cut.
    first_cut: float = tuned(1e-4)
    # It is made coarser while it has more amplitudes than this.
    small_run: int = tuned(30_000)
    # But no coarser than this.
    coarsest_cut: float = tuned(3e-3)
    # The factor between two cuts.
    cut_ratio: float = tuned(10**0.5)
    # One cut is passed over while the error is this many times tol.
    far: float = tuned(12.0)
    # Once it is below this many, the factor is the next.
    near: float = tuned(1.4)
    near_ratio: float = tuned(2.0)
    # No finer cut is tried.
    finest_cut: float = rounding(1e-13)
    # Runs in a row that may grow.
    most_failures: int = tuned(3)
    # Measured: bytes for each row of the matrix, and for each of a sector while that is built.
    row_bytes: tuple[int, int] = derived((520, 2500))
    # Measured: bytes for each occupation, and for each impurity state beside it.
    occupation_bytes: tuple[int, int] = derived((900, 10))


FUNCTIONS = FunctionParameters()
PROBES = ProbeParameters()
TAPER = TaperParameters()
RUN = RunParameters()
