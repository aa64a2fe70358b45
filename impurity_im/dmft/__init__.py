"""Dynamical mean-field theory on the real axis."""

from .lattices import BetheLattice, TabulatedLattice
from .loop import Loop, run

__all__ = ["BetheLattice", "Loop", "TabulatedLattice", "run"]
