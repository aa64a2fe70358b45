"""The balanced hierarchy with the Bethe lattice's self-consistency, which is local in time."""
