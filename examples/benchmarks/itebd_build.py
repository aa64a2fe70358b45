"""The whole iTEBD build at χ ≈ 305, beside the largest single step of the paper's recipe."""

import numpy as np
import scipy.linalg as la
from tools import SMALL, resident, timed

import impurity_im as im

bath = im.FlatBath(gamma=1, cutoff=10, sharpness=10, beta=100)
size = 16 * (30 if SMALL else 305)
build, influence = timed(lambda: im.ITEBDBuilder(0.025, 1e-8 if SMALL else 1e-11).build(bath))
print(f"Build, χ = {influence.bond_dimension}: {build:.1f} s, {resident():.0f} MB")
matrix = np.random.default_rng(0).normal(size=(size, 2 * size)).view(complex)
dense, _ = timed(lambda: la.svd(matrix))
print(
    f"One dense complex SVD of size {size}: {dense:.1f} s. The build takes {build / dense:.2f} "
    "of that."
)
