"""The exponential trapezoidal rule."""

import numpy as np

from skpmu._typing import Array


def exponential_trapezoid(matrix: Array, step: float) -> tuple[Array, Array, Array]:
    """F, G and H of z[k + 1] = F z[k] + G r[k] + H r[k + 1], for dz/dt = A z + r(t).

    The rule is exact if r is a straight line over the step. The integrals are summed as a series
    over a fraction of the step, which is then doubled up.
    """
    n_doublings = max(0, int(np.ceil(np.log2(np.linalg.norm(matrix, 1) * step + 1e-300))) + 2)
    short, identity = step / 2**n_doublings, np.eye(len(matrix))
    ramped = identity / 2  # φ₂ of Hochbruck and Ostermann, "Exponential Integrators"
    for order in range(12, 2, -1):
        ramped = identity / 2 + matrix @ ramped * (short / order)
    held = identity + matrix @ ramped * short
    advance = identity + matrix @ held * short
    for _ in range(n_doublings):
        ramped = (advance @ ramped + held + ramped) / 4
        held = (advance @ held + held) / 2
        advance = advance @ advance
    return advance, step * (held - ramped), step * ramped
