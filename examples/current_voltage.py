"""The current through a Kondo dot, and the splitting of its peak under bias."""

import numpy as np
from common import SMALL, panels, save

import impurity_im as im

current, spectrum = panels(2)
omega, tol = np.linspace(-2.5, 2.5, 501), 5e-2 if SMALL else 4e-3


def dot(bias):
    left, right = (
        im.FlatBath(gamma=0.5, cutoff=10, sharpness=1, beta=50, mu=s * bias / 2) for s in (1, -1)
    )
    return im.Solver(im.anderson(U=8), left + right, tol=tol)


biases = np.array([1.0, 4.0] if SMALL else [0, 0.2, 0.5, 1, 2, 3, 4, 6, 8, 10])
states = [dot(bias).steady_state() for bias in biases]
current.plot(biases, [state.current(0, 0) + state.current(1, 0) for state in states], "o-")
current.plot([0, 0.6], [0, 0.6 / np.pi], "k:", label="perfect transmission")
current.set(xlabel="V / Γ", ylabel="current / Γ")

for bias in [2.0] if SMALL else [0, 0.5, 1, 2]:
    spectrum.plot(
        omega, np.pi * dot(bias).greens_function().spectral(omega)[:, 0], label=f"V = {bias:g} Γ"
    )
spectrum.set(xlabel="ω / Γ", ylabel="πΓ A(ω)")
save("current_voltage")
