"""The paper's Fig. 3: a quench from spin up, and the spin's relaxation rate against U."""

import numpy as np
from common import SMALL, panels, save

import impurity_im as im
from impurity_im import n

bath = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
tol, spin = 0.1 if SMALL else 4e-3, n(0) - n(1)
short, late, rate = panels(3)

solver = im.Solver(im.anderson(U=8), bath, tol=tol)
quench = solver.quench((1, 0), np.linspace(0, 40, 801))
for label, state in (
    ("up", n(0) * (1 - n(1))),
    ("down", n(1) * (1 - n(0))),
    ("double", n(0) * n(1)),
):
    short.plot(quench.times, quench.expect(state), label=label)
short.set(xlabel="Γt", ylabel="probability", xlim=(0, 10))

interactions = np.array([6, 8] if SMALL else [4, 5, 6, 8, 10])
modes = {U: im.Solver(im.anderson(U), bath, tol=tol).relaxation(spin, (1, 0)) for U in interactions}
slowest = modes[8].weights[0].real * np.exp(-modes[8].rates[0] * quench.times)
late.semilogy(quench.times, quench.expect(spin), label="quench")
late.semilogy(quench.times[60:], modes[8].predict(quench.times[60:]), "k--", label="all slow modes")
late.semilogy(quench.times, slowest, ":", label="slowest mode alone")
late.set(xlabel="Γt", ylabel="⟨n↑ − n↓⟩")

rates = [mode.rates[0] for mode in modes.values()]
for U, mode in modes.items():
    print(f"U = {U}: Γ_D = {mode.rates[0]:.4f}, spectral gap {mode.spectral_gap:.4f}")
slope, offset = np.polyfit(interactions, np.log(rates * np.sqrt(interactions)), 1)
a, b = np.exp(2 * offset), -slope
print(f"Γ_D = √(a/U) exp(−bU) with a = {a:.3g}, b = {b:.3g}")
rate.semilogy(interactions, rates, "o", label="Γ_D")
rate.semilogy(
    interactions,
    np.sqrt(a / interactions) * np.exp(-b * interactions),
    label=f"√(a/U) exp(−bU), b = {b:.2f}",
)
rate.semilogy(
    interactions, [mode.spectral_gap for mode in modes.values()], "x", label="spectral gap"
)
rate.axhline(2 * np.pi / bath.beta, color="gray", linestyle=":", label="2πT")
rate.set(xlabel="U / Γ", ylabel="rate / Γ")
save("spin_relaxation")
