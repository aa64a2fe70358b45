"""The energy that a lead gives, by the formula of Meir and Wingreen with the weight ω.

    E_λ = ∫ dω ω Tr J_λ [ 2π f_λ A + i G^< ]

It takes the leads' own J, since the weight would magnify the far tails of a fit. See
docs/theory/transport.md, Eq. (2).
"""

import numpy as np

from ..baths.base import Bath, checked_density, filling_of
from ..baths.kernel import Kernel
from ..baths.matrices import as_matrices, dagger
from ..baths.survey import covering_mesh
from ..channels.base import Lindbladian
from ..channels.operators import has_pairing
from ..core.checks import Array
from ..influence.maps import Map
from ..influence.meters import Contact
from ..numerics.sampling import gauss_panels
from .greens import GreensFunction

_AROUND = np.sinh(np.linspace(-6, 6, 25))  # edges of panels about a pole, in units of its width
_GAUSS_POINTS = 4


def energy_flows(
    greens: GreensFunction, linear_map: Map, moment: Lindbladian, lead: int
) -> tuple[float, Array]:
    """The energy that a lead gives in unit time, and its particles for each flavour.

    The sum over all leads is known to be 0 where nothing is lost. What it misses by is mostly an
    error in G^<, so each lead takes a share in proportion to ∫ J A dω.
    """
    meters, own = linear_map.meters.entries, linear_map.meters.of_lead(lead)
    sources = {x.contact: _source(x.contact, linear_map) for x in meters}
    omega, weights = _rule(greens, sources)
    retarded, lesser = greens.retarded(omega), greens.lesser(omega)
    spectrum, flows, overlaps = 1j * (retarded - dagger(retarded)), {}, {}
    for contact, source in sources.items():
        (J, filled), (rows, columns) = _densities(source, omega), np.ix_(*[contact.flavours] * 2)
        own_spectrum = spectrum[:, rows, columns]
        flow = filled @ own_spectrum + 1j * J @ lesser[:, rows, columns]
        flows[contact] = np.tensordot(np.array([weights, weights * omega]), flow, 1)
        overlaps[contact] = np.einsum("w,wab,wba", weights, J, own_spectrum).real
    contacts = {meters[k].contact for k in own}
    energy, total = (sum(np.trace(flows[x][1]).real for x in y) for y in (contacts, sources))
    particles = np.array(
        [
            np.trace(x.weights[np.ix_(*[x.contact.flavours] * 2)] @ flows[x.contact][0]).real
            for x in meters
        ]
    )
    if moment.is_closed:
        share = sum(overlaps[x] for x in contacts) / sum(overlaps.values())
        energy -= share * total
        pairs = has_pairing(moment.hamiltonian)
        if not pairs and all(x.sign > 0 for x in sources):
            particles[own] -= share * particles.sum() / len(own)
    return float(energy), particles[own]


def _source(contact: Contact, linear_map: Map) -> Bath | Kernel:
    """The lead itself, unless the solver was given an influence."""
    if isinstance(contact.source, Kernel):
        flavour, lead = contact.places[0]
        if isinstance(bath := linear_map.problem.baths[flavour], Bath):
            return bath.leads[lead]
    return contact.source


def _rule(greens: GreensFunction, contacts: dict[Contact, Bath | Kernel]) -> tuple[Array, Array]:
    poles = np.concatenate([greens.functions.poles, *(x.kernel.poles for x in contacts)])
    edges = [np.ravel(poles.real + np.outer(_AROUND, poles.imag))]
    edges += [x.kernel.mu[np.isfinite(x.kernel.mu)] for x in contacts]
    baths = {id(x): x for x in contacts.values() if isinstance(x, Bath)}
    edges.append(covering_mesh(list(baths.values()))[0])
    return gauss_panels(np.unique(np.concatenate(edges)), _GAUSS_POINTS)


def _densities(source: Bath | Kernel, omega: Array) -> tuple[Array, Array]:
    """J and J f, as matrices."""
    if isinstance(source, Bath):
        J = as_matrices(checked_density(source, omega))
        return J, J * filling_of(source, omega)[:, None, None]
    transforms = np.tensordot(1 / (omega[:, None] - source.poles), source.blocks, 1)
    empty, filled = (0.5j / np.pi * (transforms - dagger(transforms))).swapaxes(0, 1)
    return empty + filled, filled
