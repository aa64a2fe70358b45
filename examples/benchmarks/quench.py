"""The paper's quench to t = 10: error against time and memory, for both semi-group builders.

The build is included. The reference is the balanced builder at a far finer cut; tests hold both
builders to exact answers.
"""

import numpy as np
from tools import SMALL, allocated, plot_costs, row, timed

import impurity_im as im

BATH = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
TIMES = np.linspace(0, 10, 21)


def quench(builder, stretch=1):
    return im.Solver(im.anderson(8), BATH, builder=builder).quench((1, 0), stretch * TIMES)


cuts = [1e-3, 1e-4] if SMALL else [1e-3, 1e-4, 1e-5, 1e-6, 1e-7]
steps = [(0.1, 1e-6)] if SMALL else [(0.025, 1e-9), (0.025, 1e-10), (0.05, 3e-9), (0.05, 1e-9)]
builders = {
    "balanced": {f"cut {x:g}": im.BalancedBuilder(x) for x in cuts},
    "iTEBD": {f"δt {dt}, svd_tol {x:g}": im.ITEBDBuilder(dt, x) for dt, x in steps},
}
reference = quench(im.BalancedBuilder(1e-5 if SMALL else 3e-9)).density_matrix
points, fastest = {}, {}
row("Builder", "Setting", "Amplitudes", "Error", "Seconds", "MB")
for name, settings in builders.items():
    found = points[name] = []
    for label, builder in settings.items():
        seconds, result = timed(lambda builder=builder: quench(builder))
        error = float(abs(result.density_matrix - reference).max())
        found.append((error, seconds, allocated(lambda builder=builder: quench(builder))))
        row(name, label, result.settings["amplitudes"], *found[-1])
    errors, seconds, _ = np.array(found).T
    fastest[name] = seconds[errors <= 3e-3].min(initial=np.inf)
plot_costs("benchmark_quench", points, "largest error in ρ")
if np.isfinite(fastest["iTEBD"]):
    print(
        f"To 3e-3, the balanced builder is {fastest['iTEBD'] / fastest['balanced']:.0f} times "
        "faster."
    )

builder = im.BalancedBuilder(cuts[-2 if len(cuts) > 2 else 0])
short, long = (timed(lambda k=k: quench(builder, k), patience=20)[0] for k in (1, 10))
less, more = (allocated(lambda k=k: quench(builder, k)) for k in (1, 10))
print(
    f"Ten times the evolution takes {long / short:.1f} times the time, and {more / less:.2f} "
    "times the memory."
)
