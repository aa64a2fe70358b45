"""Calling DMFTSolver from a TRIQS script.

This has NOT been run against TRIQS, which is not on PyPI. The tests run it on small objects with
the same attributes.

    solver = make_solver(Delta_w, beta=20.0)
    solve(solver, Delta_w, levels, h_int, G_w, Sigma_w)
"""

import numpy as np

import impurity_im as im


def make_solver(Delta_w, beta, **options):
    """A solver with the blocks and the real mesh of the BlockGf `Delta_w`."""
    blocks = dict(iter(Delta_w))
    omega = np.array([float(point) for point in next(iter(blocks.values())).mesh])
    gf_struct = [(name, block.data.shape[1]) for name, block in blocks.items()]
    return im.DMFTSolver(gf_struct, beta, omega, **options)


def solve(solver, Delta_w, levels, h_int, G_w, Sigma_w):
    """Fill the BlockGfs `G_w` and `Sigma_w`. `h_int` is built from im.c, im.c_dag and im.n."""
    result = solver.solve({name: block.data for name, block in Delta_w}, levels, h_int)
    for target, source in ((G_w, result.G_w), (Sigma_w, result.Sigma_w)):
        for name, block in target:
            block.data[...] = source[name]
    return result
