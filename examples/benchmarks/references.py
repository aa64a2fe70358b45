"""The figures of docs/accuracy.md, beside the results of other methods."""

import numpy as np
from tools import SMALL, row

import impurity_im as im
from impurity_im import n

FLAT = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
DOUBLE = n(0) * n(1)
TOL = 5e-2 if SMALL else 3e-4


def semicircle(U, beta, builder="balanced"):
    return im.Solver(
        im.anderson(U), im.SemicircularBath(1, beta=beta), tol=TOL, builder=builder
    ).greens_function()


def show(quantity, found, expected):
    row(quantity, ", ".join(f"{x:.5f}" for x in np.ravel(found)), expected)


row("Quantity", "impurity-im", "Other method")
paper = im.ITEBDBuilder(0.1, 1e-7 if SMALL else 1e-11)
for name, greens in (
    ("balanced", semicircle(2, 100)),
    ("iTEBD", semicircle(2, 100, builder=paper)),
):
    show(
        f"U = 2, β = 100, {name}: Im G(iω₀), Im G(iω₁)",
        greens.matsubara(2)[:, 0, 0].imag,
        "−1.7559(5), −1.4667(4)",
    )
    show("⟨n↑n↓⟩", greens.steady_state.expect(DOUBLE), "0.10738(2)")
    show("πD A(0)", np.pi * greens.spectral([0])[0, 0], "")
show(
    "U = 0.5, β = 20: Im G(iω₀), Im G(iω₁)",
    semicircle(0.5, 20).matsubara(2)[:, 0, 0].imag,
    "−1.67412, −1.23228",
)
show("U = 2, β = ∞: πD A(0)", np.pi * semicircle(2, np.inf).spectral([0])[0, 0], "2")

leads = sum(im.LorentzianBath(0.25, 5, beta=2, mu=mu) for mu in (0.5, -0.5))
state = im.Solver(im.anderson(2, -0.6), leads, tol=1e-5).steady_state()
found = state.expect(n(0)), state.expect(DOUBLE), 2 * state.current(0, 0)
show("Two leads: n↑, ⟨n↑n↓⟩, current", found, "0.44047(2), 0.091435, 0.1190(1)")
for U, beta, expected in [(1, 10, "−1.3265(1)"), (2, 20, "−1.0527(15)")][: 1 if SMALL else 2]:
    loop = im.dmft.run(
        im.dmft.BetheLattice(), im.anderson(U), beta=beta, tol=max(TOL, 1e-3), progress=False
    )
    show(
        f"Bethe DMFT, U = {U}, β = {beta}: Im G(iω₀)",
        loop.greens_function.matsubara(1)[0, 0, 0].imag,
        expected,
    )

if not SMALL:
    times, spin = [0.5, 1, 2, 5, 10, 20, 40], n(0) - n(1)
    fine = im.Solver(im.anderson(8), FLAT, tol=1e-4).quench((1, 0), times)
    network = im.Solver(im.anderson(8), FLAT, builder=im.ITEBDBuilder(0.025, 1e-11)).quench(
        (1, 0), times
    )
    show(
        "Fig. 3 to t = 40: largest gap in ρ between the builders",
        abs(fine.density_matrix - network.density_matrix).max(),
        "",
    )
    modes = im.Solver(im.anderson(8), FLAT).relaxation(spin, (1, 0))
    show(
        "Fig. 3: spin at t = 20, 40 from the modes",
        modes.predict(times[-2:]),
        "{:.5f}, {:.5f} by the quench".format(*fine.expect(spin)[-2:]),
    )
