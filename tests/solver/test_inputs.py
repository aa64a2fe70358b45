"""Bad input gets an InputError that names it."""

import numpy as np
import pytest

import impurity_im as im
from impurity_im import c, c_dag, n

BATH = im.LorentzianBath(0.3, 2.0, beta=0.0)
WARM = im.LorentzianBath(0.3, 2.0, beta=0.1)
SOLVER = im.Solver(im.anderson(1.0), BATH)
FINITE = im.Solver(im.anderson(1.0), BATH, builder=im.FiniteMPSBuilder(0.1, 2, 1e-9))


def custom(function):
    return type("Custom", (im.Bath,), {"spectral_density": lambda self, w: function(w)})(beta=1.0)


CASES = {
    "beta = -1": lambda: im.SemicircularBath(1, beta=-1),
    "beta = nan": lambda: im.FlatBath(1, 1, beta=np.nan),
    "gamma = -0.1": lambda: im.LorentzianBath(-0.1, 1, beta=1),
    "half_bandwidth = '1'": lambda: im.SemicircularBath("1", beta=1),
    r"density\[1\] = -2": lambda: im.TabulatedBath([0, 1], [1, -2], beta=1),
    r"omega\[1\] = nan": lambda: im.TabulatedBath([0, np.nan], [1, 2], beta=1),
    "density has 3 points": lambda: im.TabulatedBath([0, 1], [1, 2, 3], beta=1),
    r"occupation\[0\] = 1.5": lambda: im.TabulatedBath([0, 1], [1, 2], [1.5, 0]),
    "needs beta": lambda: im.TabulatedBath([0, 1], [1, 2]),
    "limit is 2000000": lambda: im.TabulatedBath(range(10**9), range(10**9), beta=1),
    "couplings has 1": lambda: im.DiscreteBath([0, 1], [1], beta=1),
    "J = nan": lambda: im.BalancedBuilder().build(custom(lambda w: np.sqrt(1 - w**2))),
    "must decay": lambda: im.BalancedBuilder().build(custom(np.ones_like)),
    "NumPy functions": lambda: im.BalancedBuilder().build(custom(lambda w: 1 if abs(w) < 1 else 0)),
    "U = inf": lambda: im.anderson(np.inf),
    "pair_loss = -1": lambda: im.anderson(1, pair_loss=-1),
    "orbitals = 1.5": lambda: im.kanamori(1.5, 1, 0),
    "eps has 3": lambda: im.kanamori(2, 1, 0, [0, 0, 0]),
    "flavour = -1": lambda: n(-1),
    "is nan": lambda: np.nan * n(0),
    "not Hermitian": lambda: im.HamiltonianChannel(c_dag(0) * c(1)),
    "odd number": lambda: im.HamiltonianChannel(c(0) + c_dag(0)),
    "is of type ndarray": lambda: im.HamiltonianChannel(np.eye(4)),
    r"jumps\[1\]": lambda: im.LindbladChannel(n(0), [c(0), c(0) + n(0)]),
    "list of operators": lambda: im.LindbladChannel(n(0), c(0)),
    "at t = 0.5": lambda: im.Solver(
        im.HamiltonianChannel(lambda t: n(0) * (1j if t >= 0.5 else 1)), BATH
    ).quench([1], [1]),
    "baths has 3 entries": lambda: im.Solver(im.anderson(1), [BATH] * 3),
    "baths has 1 entries": lambda: im.Solver(im.anderson(1), [BATH]),
    r"baths\[1\] is of type str": lambda: im.Solver(im.anderson(1), [BATH, "flat"]),
    "Wrap an operator": lambda: im.Solver(n(0), BATH),
    "tol = 0": lambda: im.Solver(im.anderson(1), BATH, tol=0),
    "Did you mean 'itebd'": lambda: im.Solver(im.anderson(1), BATH, builder="itebdd"),
    "no defaults": lambda: im.Solver(im.anderson(1), BATH, builder="finite-mps"),
    "comm = 3": lambda: im.Solver(im.anderson(1), BATH, comm=3),
    "dt = 0": lambda: im.ITEBDBuilder(dt=0),
    "steps = 5000": lambda: im.FiniteMPSBuilder(0.1, 5000),
    "never forget": lambda: im.ITEBDBuilder(0.1, 1e-9).build(
        BATH + im.DiscreteBath([0], [1], beta=1)
    ),
    "one time step": lambda: im.Solver(
        im.anderson(1), [im.ITEBDBuilder(dt, 1e-9).build(BATH) for dt in (0.1, 0.2)]
    ).steady_state(),
    "one builder": lambda: im.Solver(
        im.anderson(1), [x.build(BATH) for x in (im.ITEBDBuilder(), im.BalancedBuilder())]
    ).steady_state(),
    "quenches only": FINITE.steady_state,
    "finite MPS ends": lambda: FINITE.quench((1, 0), [1.0]),
    r"shape \(3,\)": lambda: SOLVER.quench((1, 0, 0), [1]),
    "between 0 and 1": lambda: SOLVER.quench((2, 0), [1]),
    "trace 4": lambda: SOLVER.quench(np.eye(4), [1]),
    "eigenvalue -1": lambda: SOLVER.quench(np.diag([2, -1, 0, 0]), [1]),
    "parity": lambda: SOLVER.quench(np.full((4, 4), 0.25), [1]),
    "from 0 on": lambda: SOLVER.quench((1, 0), [-1]),
    "other baths": lambda: SOLVER.quench(
        im.Solver(im.anderson(1), BATH + BATH).steady_state(), [1]
    ),
    "flavour 2": lambda: SOLVER.steady_state().expect(n(2)),
    "lead = 1": lambda: SOLVER.steady_state().current(0, 1),
    "transient currents": lambda: FINITE.quench((1, 0), [0.1]).current(0, 0),
    "Did you mean 'power'": lambda: SOLVER.steady_state("powr"),
    "no Matsubara": lambda: SOLVER.greens_function().matsubara(3),
    "count = 10000000000": lambda: (
        im.Solver(im.anderson(0), WARM).greens_function().matsubara(10**10)
    ),
    "flavours = 20": lambda: n(0).matrix(20),
    "the class FlatBath itself": lambda: im.Solver(im.anderson(1), im.FlatBath),
    "number of bytes": lambda: im.Solver(im.anderson(1), BATH, max_memory="4GB"),
    "checkpoint = True": lambda: im.Solver(im.anderson(1), BATH, checkpoint=True),
    "path = 3": lambda: im.load(3),
    "path = None": lambda: SOLVER.steady_state().save(None),
    "Im ω ≥ 0": lambda: SOLVER.greens_function().retarded([-1j]),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(im.InputError, match=message):
        CASES[message]()
