"""The tasks of a job, by the names of their tables."""

from .lattice_tasks import DMFTTask
from .tasks import (
    ConductanceTask,
    CorrelatorTask,
    CurrentTask,
    FloquetTask,
    HeatCurrentTask,
    JobTask,
    NoiseTask,
    QuenchTask,
    RelaxationTask,
    SpectrumTask,
    SteadyStateTask,
    ThermopowerTask,
    TwoTimeTask,
)

TASKS: dict[str, type[JobTask]] = {
    "spectrum": SpectrumTask,
    "quench": QuenchTask,
    "steady_state": SteadyStateTask,
    "relaxation": RelaxationTask,
    "correlator": CorrelatorTask,
    "conductance": ConductanceTask,
    "current": CurrentTask,
    "heat_current": HeatCurrentTask,
    "noise": NoiseTask,
    "thermopower": ThermopowerTask,
    "floquet": FloquetTask,
    "two_time": TwoTimeTask,
    "dmft": DMFTTask,
}
