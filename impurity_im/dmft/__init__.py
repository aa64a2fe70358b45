"""Dynamical mean-field theory on the real axis."""

from .lattices import BetheLattice, TabulatedLattice, read_dos
from .loop import run
from .result import Loop

__all__ = ["BetheLattice", "Loop", "TabulatedLattice", "read_dos", "run"]
