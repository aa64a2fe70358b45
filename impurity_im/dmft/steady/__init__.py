"""The DMFT loop of a lattice with reservoirs or jumps, which ends in a steady state."""
