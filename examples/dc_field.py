"""A DMFT loop of your own out of equilibrium: a Hubbard chain in a dc field, with reservoirs.

Each site lies lower than the last by the field E. So the half chain on either side has

    F(ω) = 1 / [ω − ε − Σ(ω) − Δ_r(ω) − t² F(ω ± E)],    F^< = |F|² [Σ^< + Δ_r^< + t² F^<(ω ± E)],

and the site's bath is its reservoir plus t² F(ω ± E) of both sides.
"""

import numpy as np
from common import SMALL, panels, save
from scipy.special import expit

import impurity_im as im

HOPPING, U, GAMMA, WIDTH, BETA, STEP = 0.5, 1.5, 0.15, 4.0, 10.0, 0.025
tol, omega = 5e-2 if SMALL else 3e-3, STEP * np.arange(-1200, 1201)
reservoir = GAMMA * WIDTH / (omega + 1j * WIDTH)
reservoir_lesser = -2j * reservoir.imag * expit(-BETA * omega)


def half_chain(local, lesser, steps):
    """t² F and t² F^< of the next site, whose frequency is higher by so many mesh `steps`."""
    delta, filled = np.zeros((2, len(omega)), complex)
    for k in range(len(omega))[:: -np.sign(steps)]:
        if 0 <= (j := k + steps) < len(omega):
            F = 1 / (omega[j] - local[j] - delta[j])
            delta[k] = HOPPING**2 * F
            filled[k] = abs(HOPPING * F) ** 2 * (lesser[j] + filled[j])
    return np.array([delta, filled])


def steady_state(field):
    """The solver's last result, and the current of both spins down the chain."""
    solver = im.DMFTSolver([("up", 1), ("down", 1)], beta=BETA, omega=omega, tol=tol)
    sigma, steps = np.array([U / 2 + 0 * reservoir, 0 * reservoir]), round(field / STEP)
    for _ in range(40):
        site = sigma[0] - U / 2 + reservoir, sigma[1] + reservoir_lesser
        uphill, downhill = half_chain(*site, -steps), half_chain(*site, steps)
        delta, lesser = uphill + downhill + [reservoir, reservoir_lesser]
        result = solver.solve(
            Delta_w={"up": delta, "down": delta},
            Delta_lesser={"up": lesser, "down": lesser},
            levels={"up": -U / 2, "down": -U / 2},
            h_int=U * im.n(0) * im.n(1),
        )
        G, G_lesser = result.G_w["up"][:, 0, 0], result.G_lesser["up"][:, 0, 0]
        earlier, sigma = (
            sigma,
            np.array([result.Sigma_w["up"], result.Sigma_lesser["up"]])[..., 0, 0],
        )
        if STEP * (abs(sigma - earlier) @ abs(G) ** 2).max() < 10 * tol:
            break
    flow = uphill[0].imag * G_lesser.imag - uphill[1].imag * G.imag
    return result, 2 * STEP * flow.sum() / np.pi


current, distribution = panels(2)
fields, currents = [0.5] if SMALL else [0.1, 0.2, 0.3, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5], []
for field in fields:
    result, flow = steady_state(field)
    currents.append(flow)
    if field in (0.1, 0.5, 1.5):
        occupation = -result.G_lesser["up"].imag / (2 * result.G_w["up"].imag)
        distribution.plot(omega, occupation[:, 0, 0], label=f"E = {field}")
current.plot([0, *fields], [0, *currents], "o-")
current.set(xlabel="field E", ylabel="current")
distribution.set(xlabel="ω", ylabel="occupation of a site's states", xlim=(-3, 3))
save("dc_field")
