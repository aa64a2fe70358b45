"""The stated limits, which docs/limits.md lists. Past one, a job is refused before it begins."""

from .errors import InputError

MAGNITUDE = 1e60  # of any number, and the inverse for a width. Its fourth power must not overflow
FLAVOURS = 14
LEVELS = 1000
CELLS = 100_000  # of a tight-binding model
CELL_ORBITALS = 64  # in the cell of a DMFT loop
POINTS = 2_000_000  # of a table or a mesh
NUMBERS = 50_000_000  # in a file, and in all the meshes and tables of a job
FILE_BYTES = 256_000_000
JOB_BYTES = 20_000_000
NESTING = 20
SWEEP_POINTS = 10_000
FORMULA_LENGTH = 20_000
EXPONENT = 64
FACTORS = 10_000_000  # that a product of operators multiplies out
FORMULA_FACTORS = 2_000_000  # the same for a whole formula
DRIVEN_FACTORS = 100_000  # and for one in t
PHASE = 1e7  # radians: the last time, or the bath's own, times the fastest frequency
STEADY_PHASE = 1e10  # the same for a steady state, which is not followed in time
DRIVE_PHASE = 1e6  # the same for the frequency of a drive
LATTICE_FUNCTIONS = 300  # in which a lattice's quench holds its past
LATTICE_PHASE = 1e6  # radians: a lattice's last time, times its fastest frequency
PROBE_PHASE = 1e5  # the same for the length of a probe
MPS_STEPS = 1000
MEMORY_STEPS = 1_000_000
LARGE_RUN = 200_000  # amplitudes, from which on a run takes long and its trend can be trusted
EARLY_RUN = 25_000  # amplitudes, past which a solve far from a loop's fixed point is not refined
REACH = 10_000_000  # amplitudes for each rank that a Gibbs state's refinement may aim at


def require(value: float, limit: float, what: str, remedy: str = "") -> None:
    """`what` has a {} for the value."""
    if value > limit:
        found, most = (f"{x}" if isinstance(x, int) else f"{x:.3g}" for x in (value, limit))
        text = found.join(what.rsplit("{}", 1))
        raise InputError(f"{text}, but the limit is {most}. {remedy}".rstrip())
