"""What `impurity-im check` prints: a job's model, its method and its size."""

import attrs
import numpy as np

from ..baths.models import SemicircularBath
from ..channels.base import is_driven, lindbladian_at
from ..dmft.cost import sum_forecast
from ..dmft.steady.model import is_open
from ..dmft.structure import cell_of
from ..lattices.crystal import Crystal, staggering_of
from ..solver.forecast import Forecast
from ..solver.leads import by_group, connections_of
from ..solver.runner import Context
from ..solver.solver import Solver, in_context
from .catalogue import TASKS
from .job import Job
from .lattice_tasks import DMFTTask
from .tasks import JobTask, SpectrumTask


def overview(job: Job) -> str:
    solver, task = job.solvers[0], job.tasks[0]
    moment = lindbladian_at(solver.channel, 0.0)
    lines = {
        "Task": next(name for name, kind in TASKS.items() if type(task) is kind),
        "Flavours": str(moment.flavours),
        "Hamiltonian": _short(moment.hamiltonian) + ", at t = 0" * is_driven(solver.channel),
        "Jumps": _short(", ".join(map(str, moment.jumps))) or "none",
    }
    if isinstance(task, DMFTTask):
        _, variance, half_bandwidth = task.lattice.moments
        lines["Lattice"] = (
            f"{type(task.lattice).__name__}, with bands about {2 * half_bandwidth:.3g} wide"
        )
        if is_open(solver.channel, task.reservoirs or ()):
            lines["Steady state"] = (
                f"with {len(task.reservoirs or ())} reservoir(s) on each flavour"
            )
        else:
            lines |= _cell(solver, task)
        if task.quench is not None:
            lines["Quench"] = f"from that loop, up to t = {task.quench.times.max():g}"
        solver, task = _first_impurity(solver, task, variance)
    else:
        lines |= _baths(solver)
    lines |= _method(solver, task) | {"tol": f"{solver.tol:g}"}
    if job.parameters:
        keys = ", ".join(job.parameters)
        lines["Sweep"] = f"{len(job.tasks)} points of {keys}; the lines above are for the first"
    return "\n".join([*(f"{k:<14}{v}" for k, v in lines.items()), "The job is in order."])


def _short(value: object) -> str:
    text = " ".join(str(value).split())
    return text if len(text) < 160 else text[:157] + "…"


def _baths(solver: Solver) -> dict[str, str]:
    count = lindbladian_at(solver.channel, 0.0).flavours
    groups: dict[str, list[str]] = {}
    for each in connections_of(by_group(solver.baths, count)):
        with np.printoptions(threshold=4, edgeitems=1, precision=4):
            name = _short(getattr(each.source, "source", each.source))
        groups.setdefault(name, []).append("+".join(map(str, each.flavours)))
    found = [f"{name}, on {', '.join(dict.fromkeys(own))}" for name, own in groups.items()]
    return {"Baths": ("\n" + " " * 14).join(found[:12]) or "none"}


def _cell(solver: Solver, task: DMFTTask) -> dict[str, str]:
    """The shells, and what a sum over k will cost."""
    staggering = staggering_of(task.lattice, task.order, task.wavevector)
    cell, lines = cell_of(task.model(solver), staggering, solver.tol), {}
    if task.shells:
        mixed = max(map(len, cell.entries.blocks))
        lines["Shells"] = (
            f"{len(cell.sites)}, in {len(cell.impurities)} solve(s) for each iteration, and "
            f"{len(cell.ligands) // 2} uncorrelated orbitals. Δ mixes up to {mixed} flavour(s)"
        )
    if isinstance(cell.lattice_sum, Crystal):
        lines["Sum over k"] = sum_forecast(cell, solver.tol)
    return lines


def _first_impurity(solver: Solver, task: DMFTTask, variance: float) -> tuple[Solver, JobTask]:
    """A semicircle with the lattice's variance stands in for the bath that the loop will find."""
    bath = SemicircularBath(2 * variance**0.5, beta=task.beta, mu=task.mu)
    return attrs.evolve(solver, baths=sum(task.reservoirs or (), bath)), SpectrumTask(
        omega=task.omega
    )


def _method(solver: Solver, task: JobTask) -> dict[str, str]:
    try:
        task.run(in_context(attrs.evolve(solver), Context(is_dry_run=True)))
    except Forecast as plan:
        return {"Method": ", or else ".join(plan.builders), "Size": plan.size}
    raise AssertionError("A dry run ends in a forecast.")
