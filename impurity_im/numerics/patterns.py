"""The blocks of a matrix."""

import functools

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core.checks import Array


def blocks_of(pattern: Array) -> list[Array]:
    """The sets of indices that a square pattern connects."""
    count, labels = _components(np.packbits(np.asarray(pattern, bool)).tobytes(), len(pattern))
    return [np.flatnonzero(labels == k) for k in range(count)]


@functools.lru_cache(maxsize=64)
def _components(bits: bytes, size: int) -> tuple[int, Array]:
    """A sum over k asks for the same few patterns thousands of times."""
    pattern = np.unpackbits(np.frombuffer(bits, np.uint8), count=size**2).reshape(size, size)
    count, labels = connected_components(pattern, directed=False)
    return count, labels
