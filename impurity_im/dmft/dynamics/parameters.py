"""The constants of a lattice quench's start, error and spectra, with their meanings and origins.

`core/tuning.py` defines the four origins. Energies are in units of the hopping v.
docs/theory/lattice-quench.md has the method.
"""

import attrs

from ...core.tuning import derived, margin, rounding, tuned


@attrs.frozen
class QuenchParameters:
    """What the method gets, and how its runs are judged."""

    # The start's bath is summed in panels no wider than this, within its bands.
    panel: float = tuned(0.03)
    # Towards the Fermi level they shrink by halves, so many times.
    halvings: int = tuned(20)
    # A start whose π J(0) is above this is a metal, and has the coherence Z / 2.
    metallic: float = tuned(0.5)
    # The reservoirs are fitted this much closer than tol.
    fit_ratio: float = tuned(1000.0)
    # But no closer than this.
    finest_fit: float = rounding(1e-10)
    # Two flavours of the start whose J differ by less than this share are equal.
    equal: float = rounding(1e-9)
    # Times at which a driven channel's transitions are looked at.
    samples: int = tuned(17)
    # The error is taken to fall with this power of the cut.
    power: float = margin(0.65)
    # The true error may be this many times its estimate.
    scatter: float = margin(2.0)
    # It takes so many runs to tell the error.
    runs: int = margin(3)
    # Runs in a row that may fail to lower it.
    patience: int = tuned(4)
    # G is compared between two runs at so many times, and at as many ages.
    compared: int = tuned(40)
    # Up to this age.
    oldest: float = margin(6.0)
    # A Gaussian probe ends so many widths from its middle.
    probe_reach: float = derived(6.0)
    # Its times lie no further apart than this share of its width.
    probe_step: float = derived(0.5)
    # Gauss's points in a panel of ages.
    probe_points: int = derived(8)
    # The radians in such a panel.
    probe_phase: float = derived(5.0)
    # Less of a probe than this may come after the last time with no warning.
    least_missed: float = margin(2e-3)
    # A probe that is wider than this, in 1 / γ, sees ages that the functions do not hold.
    widest_probe: float = margin(0.5)


QUENCH = QuenchParameters()
