"""The constants of the balanced builder, each with its meaning and its origin.

`core/tuning.py` defines the four origins. The window is the range of frequencies in which the
impurity responds. docs/theory/balanced.md has the method.
"""

import attrs

from ...core.tuning import derived, margin, rounding, tuned


@attrs.frozen
class BalancedModeParameters:
    """The fit of the bath, and its balanced modes."""

    # No closer fit is asked for.
    finest_fit: float = rounding(1e-10)
    # Nor a looser one.
    loosest_fit: float = tuned(1e-5)
    # The fit is this much closer than tol.
    fit_ratio: int = tuned(1000)
    # A fit that proves too loose is repeated this much closer than it seems to need.
    refit_ratio: int = tuned(10)
    # With a fixed cut, the fit is this much closer than the cut.
    cut_fit_ratio: int = tuned(30)
    # But no closer than this.
    finest_cut_fit: float = rounding(1e-9)
    # The fit for an influence that has neither a cut nor a tol.
    plain_fit: float = tuned(1e-8)
    # The most weight of a mode. At 1, any number of such modes could be filled at no cost.
    heaviest: float = tuned(0.7)
    # The heaviest mode counts at least this much, when it is the only one filled.
    weak: float = tuned(0.1)
    # The rate at which the Gramians discount late times, as a share of the window's width.
    decay: float = tuned(0.03)
    # Under a bias it is at most the largest of these shares of the slowest relaxation, V and T.
    decay_shares: tuple[float, float, float] = tuned((0.5, 0.125, 1.0))
    # That also holds in equilibrium, from this β × rate on.
    cold: float = margin(300.0)
    # But at least this share of the width.
    least_decay: float = tuned(1e-3)
    # The weight of a single lead's output beside that of their sum, in the Gramian.
    lead_weight: float = tuned(0.1)
    # A mode with less than this share of the first one's weight is left out.
    least_mode: float = rounding(1e-13)
    # The factor on the window's width, where it is set by how fast the impurity forgets.
    widening: float = tuned(1.5)
    # Damping at the edge of the basis, in the window's width. The next is tried if a map grows.
    absorptions: tuple[float, ...] = tuned((0.7, 2.1, 6.3, 18.9))
    # A bath whose rate is below the window's width over this has its cut lowered in proportion.
    weak_coupling: int = tuned(30)


@attrs.frozen
class BalancedStepParameters:
    """The accuracy of the steps in time."""

    # The share of the accuracy that one polynomial may leave.
    tolerance_share: float = tuned(1e-4)
    # The range to which that is held.
    tolerances: tuple[float, float] = rounding((1e-11, 1e-7))
    # The error per time of a drive's schedule, in cuts, and at most in accuracies.
    drive_error: int = margin(10)
    # The least, in accuracies.
    least_drive_error: float = margin(0.2)
    # The least accuracy for single precision, whose noise of 1e-6 must stay below G's fit.
    single_accuracy: float = rounding(5e-4)
    # The amplitudes from which it is worth its own compiled loops and tables.
    single_amplitudes: int = tuned(10_000)


@attrs.frozen
class BalancedScheduleParameters:
    """The falling cuts."""

    # The factor between two cuts.
    cut_ratio: float = tuned(10**0.5)
    # The factor between the first and the last of the three runs that a warm start repeats.
    warm_span: int = derived(10)
    # It begins at this cut at most.
    coarsest_warm: float = tuned(0.03)
    # It begins coarser if the last error was below this share of tol. Any change upsets the mixing.
    spare_error: float = tuned(0.55)
    # It then aims at this share.
    aimed_error: float = tuned(0.75)
    # The first cut, in units of tol.
    first_share: int = tuned(3)
    # And at most this.
    largest_first: float = tuned(0.03)
    # A large first run is made coarser up to this cut.
    coarsest_cut: float = tuned(0.02)
    # Under a low bias, a small first run is made finer down to this cut.
    finest_first: float = tuned(3e-5)
    # No finer cut is tried.
    finest_cut: float = rounding(1e-24)
    # The amplitudes up to which a run costs next to nothing.
    small_basis: int = tuned(3000)
    # Vectors that must fit in memory for a run to begin.
    least_vectors: int = tuned(24)
    # A run must have this many times the amplitudes of the last, or they would agree for no reason.
    growth: float = margin(1.5)
    # A small run for a flow lowers its cut this often at most, to gain a mode.
    steps_for_modes: int = margin(4)
    # Small runs that may grow or stall.
    most_failures: int = tuned(9)
    # A large run counts as so many.
    large_failure: int = tuned(3)
    # The fit is repeated if it takes more than tol over this.
    fit_share: int = tuned(4)
    # With a fixed cut, all else is measured to this multiple of it.
    fixed_error: int = tuned(30)
    # And at least to this accuracy.
    loosest_fixed: float = tuned(1e-2)
    # The accuracy of the measurement where no bath has a mode.
    exact_accuracy: float = rounding(1e-8)


MODES = BalancedModeParameters()
STEPS = BalancedStepParameters()
SCHEDULE = BalancedScheduleParameters()


@attrs.frozen
class BalancedParameters:
    """All of them, by the step that they steer."""

    modes: BalancedModeParameters = MODES
    steps: BalancedStepParameters = STEPS
    schedule: BalancedScheduleParameters = SCHEDULE


PARAMETERS = BalancedParameters()
