"""Dynamical mean-field theory on the real axis."""

from ..lattices.bands import BetheLattice, TabulatedLattice
from ..lattices.base import Lattice
from ..lattices.tight_binding import TightBindingLattice
from .loop import run
from .readers import read_dos, read_wannier90
from .result import Loop

__all__ = [
    "BetheLattice",
    "Lattice",
    "Loop",
    "TabulatedLattice",
    "TightBindingLattice",
    "read_dos",
    "read_wannier90",
    "run",
]
