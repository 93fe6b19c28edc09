"""The poles of the significant states, averaged over the orders that the data cannot tell apart.

The variance within and between models is that of S. T. Buckland, K. P. Burnham and N. H. Augustin,
"Model selection: an integral part of inference", Biometrics 53, 1997.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from skpmu._typing import Array
from skpmu.estimators.modes._subspace import CanonicalStates, Poles

_N_ORDERS = 5
_N_WEAKEST, _CLEAR = 3, 4.0  # states, and their information as a multiple of chance
_FURTHEST = 0.3  # of a pole's modulus: beyond it, one match is as bad as another
_MOST_DECAY = 0.7  # damping ratio of a pole that is matched at all


class AveragedPoles(NamedTuple):
    """Each pole of the least order, the average of its log μ, and that one's E|Δ|² and E[Δ²]."""

    poles: Poles
    exponents: Array
    variance: Array
    pseudo_variance: Array


def averaged_poles(states: CanonicalStates) -> AveragedPoles:
    """A pole that only stands in for several weak states moves with the order, and is vague."""
    least = states.n_significant
    orders = np.unique(np.linspace(least, len(states.correlations), _N_ORDERS).round().astype(int))
    first = _ringing(states, least)
    start, rows = np.log(first.values), []
    for order in orders:
        poles = _ringing(states, order) if order > least else first
        distance = np.abs(np.log(poles.values) / start[:, None] - 1)
        own, matches = linear_sum_assignment(np.minimum(distance, _FURTHEST) ** 2)
        row = np.array([0 * start, np.ones_like(start), 0 * start])  # of a pole that is gone
        row[:, own] = np.log(poles.values[matches]), *states.variances(poles.take(matches))
        rows.append(row)
    exponents, variances, pseudo_variances = np.swapaxes(rows, 0, 1)
    variances = np.maximum(variances.real, 1e-16)
    weights = 1 / variances / (1 / variances).sum(axis=0)
    mean = (weights * exponents).sum(axis=0)
    offsets = exponents - mean
    variance = (weights * (variances + np.abs(offsets) ** 2)).sum(axis=0)
    pseudo_variance = (weights * (pseudo_variances + offsets**2)).sum(axis=0)
    return AveragedPoles(first, mean, variance + _truncation(states, start), pseudo_variance)


def _ringing(states: CanonicalStates, order: int) -> Poles:
    poles = states.poles(order)
    exponents = np.log(poles.values)
    return poles.take(-exponents.real < _MOST_DECAY * np.abs(exponents))


def _truncation(states: CanonicalStates, exponents: Array) -> Array:
    """The variance from states that lie beneath chance, such as those that part two close modes.

    As in any series, the last terms tell the size of the next: it is how far the weakest states
    move a pole, within its bandwidth. It vanishes if even those stand well clear of chance.
    """
    kept, correlations = states.n_significant - _N_WEAKEST, np.r_[states.correlations, 0.0]
    if kept <= 0:
        return np.zeros(len(exponents))
    moves = np.abs(exponents[:, None] - np.log(_ringing(states, kept).values))
    moves = moves.min(axis=1, initial=np.inf)
    # A pole that is gone without them was itself those states, and merged with no other.
    decays = np.abs(exponents.real)
    moves = np.where(moves < 2 * decays, np.minimum(moves, decays / 2), 0.0)
    information = correlations**2 / np.maximum(1 - correlations**2, 1e-16)
    return moves**2 * min(_CLEAR * information[kept + _N_WEAKEST] / information[kept], 1) ** 4
