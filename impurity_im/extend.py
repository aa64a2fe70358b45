"""The public names for authors of plugins. docs/extending.md says which members are promised.

The validators are for attrs fields. Each converts the value, or raises an `InputError` that names
it: `gamma: float = attrs.field(validator=non_negative)`.
"""

from .baths.base import Bath
from .baths.kernel import Kernel, fit_kernel
from .channels.base import ImpurityChannel
from .core import checks as _checks
from .core.errors import Unstable
from .core.storage import describe
from .influence.builder import Influence, InfluenceBuilder
from .influence.maps import LinearMap, Probe, Sector, Truncation, Verdict
from .influence.problem import Problem, Task
from .lattices.base import Lattice
from .propagators.base import Propagator
from .propagators.kernels import Kernels
from .solver.registry import hookimpl

finite = _checks.by(_checks.finite)
positive = _checks.by(_checks.positive)
non_negative = _checks.by(_checks.non_negative)
positive_or_inf = _checks.by(_checks.positive_or_inf)
fraction = _checks.by(_checks.fraction)
count = _checks.by(_checks.count)
flag = _checks.by(_checks.flag)
real_vector = _checks.by(_checks.real_vector)

__all__ = [
    "Bath",
    "ImpurityChannel",
    "Influence",
    "InfluenceBuilder",
    "Kernel",
    "Kernels",
    "Lattice",
    "LinearMap",
    "Probe",
    "Problem",
    "Propagator",
    "Sector",
    "Task",
    "Truncation",
    "Unstable",
    "Verdict",
    "count",
    "describe",
    "finite",
    "fit_kernel",
    "flag",
    "fraction",
    "hookimpl",
    "non_negative",
    "positive",
    "positive_or_inf",
    "real_vector",
]
