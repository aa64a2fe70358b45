"""The energies that the modes must span."""

import attrs

from ..parameters import SCALES


@attrs.frozen
class Scales:
    """Excitations have energies of about `typical`. They matter from `low` to `high`."""

    low: float
    typical: float
    high: float
    temperature: float
    is_discrete: bool  # so that nothing decays
    has_gap: bool = False  # so that the bands have sharp edges far from μ
    is_sharp: bool = False  # so that the bands have peaks which the usual modes cannot hold

    @property
    def is_fermi_liquid(self) -> bool:
        """So that Im Σ vanishes at the Fermi level."""
        return not self.temperature and not self.has_gap

    @property
    def blur(self) -> float:
        """A factor on the share of a frequency within which detail is not resolved."""
        return SCALES.gap_blur if self.has_gap else 1.0
