"""DMFT in time: a quench of the Bethe lattice, at a cost that is linear in its length."""
