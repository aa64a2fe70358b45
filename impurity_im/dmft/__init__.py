"""Dynamical mean-field theory on the real axis."""

from ..lattices.bands import BetheLattice, TabulatedLattice
from ..lattices.base import Lattice
from ..lattices.tight_binding import TightBindingLattice
from .dynamics.quench import quench
from .dynamics.result import LatticeQuench
from .observables.transport import Transport
from .readers import read_dos, read_wannier90
from .result import Loop, SolvedShell
from .run import run
from .shells import Shell

__all__ = [
    "BetheLattice",
    "Lattice",
    "LatticeQuench",
    "Loop",
    "Shell",
    "SolvedShell",
    "TabulatedLattice",
    "TightBindingLattice",
    "Transport",
    "quench",
    "read_dos",
    "read_wannier90",
    "run",
]
