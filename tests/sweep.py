"""Seeded random models with exact answers, each giving (true error, estimated error)."""

import exact
import numpy as np

import impurity_im as im
from impurity_im import c, c_dag, n


def damped_sites(rng, unit, tol, kind):
    """Any U, with loss, on Lorentzian baths at β = 0."""
    eps = rng.uniform(-2, 1, 2)
    hop = rng.choice([0, 0.4]) * np.exp(2j * np.pi * rng.random())
    h = rng.uniform(-1, 4) * n(0) * n(1) + eps[0] * n(0) + eps[1] * n(1)
    h += hop * c_dag(0) * c(1) + np.conj(hop) * c_dag(1) * c(0)
    jumps = [
        np.sqrt(rng.uniform(0, 2) * unit) * x
        for x in (c(0) * c(1), c(0), c_dag(1), n(0))
        if rng.random() < 0.5
    ]
    channel = im.LindbladChannel(unit * h, jumps)
    leads = unit * rng.uniform([0.1, 0.5, -1], [1, 3, 1], (2, 3))
    solver = im.Solver(channel, [im.LorentzianBath(*lead, beta=0) for lead in leads], tol=tol)
    model = exact.DampedSites(channel, [[(*lead, 0.5)] for lead in leads])
    times = np.linspace(0, 8, 17) / unit
    if kind == 0:
        result = solver.quench((1, 0), times)
        return abs(result.density_matrix - model.quench((1, 0), times)).max(), result.error
    result = solver.greens_function()
    steady = abs(result.steady_state.density_matrix - model.reduced(model.steady)).max()
    return max(
        steady, abs(result.retarded_time(times) - model.retarded_time(times)).max()
    ), result.error


def free_levels(rng, unit, tol, kind):
    """U = 0 with a field, on a band with sharp edges, down to T = 0."""
    thermal = {"beta": rng.choice([1, 10, 100, np.inf]) / unit, "mu": unit * rng.uniform(-0.3, 0.3)}
    bath = [
        im.SemicircularBath(unit, unit * rng.uniform(0.2, 0.45), **thermal),
        im.FlatBath(unit * rng.uniform(0.05, 0.15), unit, **thermal),
        im.TabulatedBath(
            unit * np.array([-1, thermal["mu"] / unit, 1]),
            [0, unit * rng.uniform(0.04, 0.1), 0],
            **thermal,
        ),
    ][rng.integers(3)]
    eps = unit * rng.uniform(-0.25, 0.25)
    field = unit * rng.uniform(0, 0.1)
    solver = im.Solver(im.anderson(0, eps, field), bath, tol=tol)
    times = np.linspace(0, 30, 31) / unit
    levels = exact.star(bath, -unit, unit, 300)
    (up, g_up), (down, g_down) = (
        exact.free_level(level, levels, start, times)
        for level, start in ((eps - field, 1), (eps + field, 0))
    )
    if kind == 0:
        result = solver.quench((1, 0), times)
        expected = np.array([exact.product_state(pair) for pair in zip(up, down, strict=True)])
        return abs(result.density_matrix - expected).max(), result.error
    result = solver.greens_function()
    return abs(
        np.einsum("tii->it", result.retarded_time(times)) - [g_up, g_down]
    ).max(), result.error


def few_levels(rng, unit, tol, kind):
    """Any U and temperature, on two or three discrete levels."""
    count, beta = 2 + kind, rng.choice([0.5, 5, np.inf]) / unit
    bath = im.DiscreteBath(
        unit * rng.uniform(-1.5, 1.5, count), unit * rng.uniform(0.1, 0.5, count), beta=beta
    )
    channel = im.anderson(*unit * rng.uniform([0.5, -2, 0], [4, 0, 0.3]))
    times = np.linspace(0, 8, 17) / unit
    result = im.Solver(channel, bath, tol=tol).quench((1, 0), times)
    expected = exact.discrete_quench(channel.hamiltonian, [bath, bath], (1, 0), times)
    return abs(result.density_matrix - expected).max(), result.error


def errors(seed):
    rng = np.random.default_rng(seed)
    family = (damped_sites, free_levels, few_levels, free_levels)[seed // 2 % 4]
    return family(rng, 10.0 ** rng.integers(-3, 4), 10 ** rng.uniform(-3.3, -2), seed % 2)
