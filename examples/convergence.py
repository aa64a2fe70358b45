"""The paper's supplement: how iTEBD converges in δt and χ, against the balanced builder."""

import numpy as np
from common import SMALL, panels, save

import impurity_im as im

channel = im.anderson(U=8)
bath = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
times = np.arange(0, 5.01, 0.2)
exact = im.Solver(channel, bath, tol=1e-2 if SMALL else 1e-4).quench((1, 0), times).density_matrix
by_step, by_bond = panels(2)

steps, finest = [0.1, 0.05] if SMALL else [0.1, 0.05, 0.025], []
for dt in steps:
    bonds, errors = [], []
    # These tolerances give like bond dimensions at each step.
    for weight in [1e-7, 1e-8] if SMALL else np.geomspace(1e-8, 1e-11, 6):
        influence = im.ITEBDBuilder(dt, svd_tol=weight * (dt / 0.025) ** 6).build(bath)
        quench = im.Solver(channel, influence).quench((1, 0), times)
        bonds.append(influence.bond_dimension)
        errors.append(np.linalg.norm(quench.density_matrix - exact, axis=(1, 2)).max())
        print(f"δt = {dt}, χ = {bonds[-1]}: error {errors[-1]:.1e}")
    by_bond.loglog(bonds, errors, "o-", label=f"Γδt = {dt}")
    finest.append(errors[-1])
power = np.polyfit(np.log(bonds), np.log(errors), 1)[0]
print(f"At the smallest δt, the error goes as χ^{power:.1f}")
by_bond.set(xlabel="χ", ylabel="largest Hilbert-Schmidt distance")
by_step.loglog(steps, finest, "o", label="largest χ")
by_step.loglog(steps, finest[1] * (np.array(steps) / steps[1]) ** 2, "k:", label="δt²")
by_step.set(xlabel="Γδt", ylabel="largest Hilbert-Schmidt distance")
by_step.set_xticks(steps, map(str, steps))
by_bond.set_xticks(ticks := [30, 100, 300], map(str, ticks))
for axes in (by_step, by_bond):
    axes.tick_params(axis="x", which="minor", labelbottom=False)
save("convergence")
