"""Linear recursions over long records."""

import math

import numpy as np

from skpmu._typing import Array


def propagate(transition: Array, start: Array, forcing: Array) -> Array:
    """z[0] = start and z[k + 1] = F z[k] + forcing[k], in about 3 √n vectorised steps."""
    n, d = forcing.shape
    length = math.isqrt(n) + 1
    count = n // length + 1
    path = np.zeros((count * length + 1, d))
    path[0], path[1 : n + 1] = start, forcing
    pieces = path[1:].reshape(count, length, d).transpose(1, 0, 2)
    forward = np.ascontiguousarray(transition.T)

    # Where each piece would end if it began at rest, from that where it does begin, then all of it.
    ends = pieces[0]
    for row in pieces[1:]:
        ends = ends @ forward + row
    across, before = np.linalg.matrix_power(forward, length), np.empty((count, d))
    before[0] = start
    for k in range(1, count):
        before[k] = before[k - 1] @ across + ends[k - 1]
    for row in pieces:
        row += before @ forward
        before = row
    return path[: n + 1]
