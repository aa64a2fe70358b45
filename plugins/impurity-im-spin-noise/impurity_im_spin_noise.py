"""A quantum dot whose spin relaxes and dephases, as under phonons and nuclear spins."""

import math

import attrs

import impurity_im as im
from impurity_im import extend


@attrs.frozen
class SpinNoiseChannel(im.ImpurityChannel):
    """The Anderson impurity, with spin flips at the rates `flip_down` and `flip_up`.

    `dephasing` is the further rate at which the transverse spin decays.
    """

    U: float
    eps: float | None = None
    field: float = 0.0
    flip_down: float = attrs.field(default=0.0, validator=extend.non_negative)
    flip_up: float = attrs.field(default=0.0, validator=extend.non_negative)
    dephasing: float = attrs.field(default=0.0, validator=extend.non_negative)

    driven = False

    def hamiltonian_at(self, time: float) -> im.Operator:
        return im.anderson(self.U, self.eps, self.field).hamiltonian_at(time)

    def jumps_at(self, time: float) -> list[im.Operator]:
        lower = im.c_dag(1) * im.c(0)
        return [
            math.sqrt(self.flip_down) * lower,
            math.sqrt(self.flip_up) * lower.dagger(),
            math.sqrt(self.dephasing / 2) * (im.n(0) - im.n(1)),
        ]


@im.hookimpl
def impurity_im_channels() -> dict[str, type]:
    return {"spin-noise": SpinNoiseChannel}
