"""Linear recursions over long records."""

import math

import numpy as np

from skpmu._typing import Array


def propagate(transition: Array, start: Array, forcing: Array) -> Array:
    """z[0] = start and z[k + 1] = F z[k] + forcing[k], in about 3 √n vectorised steps."""
    n, d = forcing.shape
    length = math.isqrt(n) + 1
    count = n // length + 1
    padded = np.zeros((count * length, d))
    padded[:n] = forcing
    inputs = padded.reshape(count, length, d).transpose(1, 0, 2)
    forward = np.ascontiguousarray(transition.T)

    # Where each piece would end if it began at rest, from that where it does begin, then all of it.
    ends = inputs[0]
    for row in inputs[1:]:
        ends = ends @ forward + row
    across = np.linalg.matrix_power(forward, length)
    path = np.empty((length, count, d))
    path[0, 0] = start
    for k in range(1, count):
        path[0, k] = path[0, k - 1] @ across + ends[k - 1]
    for k in range(1, length):
        path[k] = path[k - 1] @ forward + inputs[k - 1]
    return path.transpose(1, 0, 2).reshape(-1, d)[: n + 1]
