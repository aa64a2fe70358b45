"""A DMFT loop of your own: the Hubbard model on the Bethe lattice, where Δ = G / 4."""

import numpy as np
from common import SMALL, panels, save

import impurity_im as im

U = 2.0
omega = np.linspace(-6, 6, 1201)
tol = 5e-2 if SMALL else 2e-3
solver = im.DMFTSolver(gf_struct=[("up", 1), ("down", 1)], beta=20.0, omega=omega, tol=tol)
delta = (omega - np.sqrt(omega - 1 + 0j) * np.sqrt(omega + 1 + 0j)) / 2
for iteration in range(40):
    result = solver.solve(
        Delta_w={"up": delta, "down": delta},
        levels={"up": -U / 2, "down": -U / 2},
        h_int=U * im.n(0) * im.n(1),
    )
    delta, earlier = result.G_w["up"][:, 0, 0] / 4, delta
    change = np.trapezoid(abs(delta - earlier), omega)
    print(f"{iteration:2d}: change {change:.1e}, G(iω₀) = {result.G_iw['up'][0, 0, 0]:.4f}")
    if change < 2 * tol:
        break

spectrum, sigma = panels(2)
spectrum.plot(omega, -4 * delta.imag / np.pi)
spectrum.set(xlabel="ω", ylabel="A(ω)", xlim=(-3, 3))
sigma.plot(omega, result.Sigma_w["up"][:, 0, 0].imag)
sigma.set(xlabel="ω", ylabel="Im Σ(ω)", xlim=(-3, 3))
save("dmft_own_loop")
