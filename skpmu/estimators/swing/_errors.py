"""Standard errors of the state matrix and its modes, from deviations of K and Γ about the mode."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.estimators.swing._coordinates import DampingPattern
from skpmu.estimators.swing._information import efficiencies
from skpmu.estimators.swing._likelihood import (
    Parameters,
    colour_of,
    correlation_time_of,
    equation_of,
    real_times,
)
from skpmu.estimators.swing._posterior import Curvature
from skpmu.estimators.swing._search import SwingPosterior
from skpmu.numerics._linalg import swing_matrix
from skpmu.numerics._modal import decompose, mode_standard_errors

_DRAWS = 24  # standard errors from so many are good to 15 %, and their intervals cover 94 %
_SIGNIFICANT = 3.5  # standard errors
_SHORTEST_CORRELATION = 0.02  # s


class SwingEstimate(NamedTuple):
    """What a fit says about the columns of the frame."""

    state_matrix: Array
    standard_errors: Array
    mode_errors: tuple[Array, Array]  # of frequency and damping ratio
    damping: Array  # the coefficients of the pattern of Γ
    damping_errors: Array
    forcing: Array  # (2, q, q), the white and the coloured part's density at zero frequency
    correlation_time: float  # zero unless the forcing is clearly coloured


Estimating = Callable[[bool], SwingEstimate]  # with all draws for its errors, or else very few


def swing_estimates(posterior: SwingPosterior, by_machine: DampingPattern, dt: float) -> Estimating:
    """The damping is given in the pattern `by_machine`, also where the fit had a wider one."""
    drawn = cache(partial(_estimate, posterior, by_machine, dt))
    return lambda is_final: drawn(_DRAWS if is_final or posterior.curvature.is_direct else 1)


def _estimate(
    posterior: SwingPosterior, by_machine: DampingPattern, dt: float, n_draws: int
) -> SwingEstimate:
    """Map the posterior to the frame's columns, to first order."""
    best, maps = posterior.evaluation, posterior.evaluation.coordinates
    information = posterior.curvature.information.discounted(*efficiencies(best))
    deviations = Curvature(information, posterior.curvature.prior).deviations(n_draws)
    changes = equation_of(maps, *information.split(deviations))

    p, n_angles = maps.angle_map.shape
    back, states = np.linalg.inv(maps.speed_map), linalg.block_diag(maps.angle_map, maps.speed_map)
    equation, in_frame = back @ best.equation @ states, back @ changes @ states
    errors = np.linalg.norm(in_frame, axis=0)
    fixed = errors < 1e-9 * errors.max()  # zero but for rounding
    equation[fixed] = errors[fixed] = 0
    matrix = swing_matrix(*np.hsplit(equation, [n_angles]))

    modes = decompose(matrix, drop_zero=n_angles > p)
    shifts = np.sum(modes.left[n_angles:] * real_times(in_frame, modes.right.copy()), axis=1)
    variance, pseudo_variance = np.sum(np.abs(shifts) ** 2, axis=0), np.sum(shifts**2, axis=0)
    forcing, correlation_time = _forcing(best.point, posterior.noise.colour_error, dt)
    return SwingEstimate(
        matrix,
        np.pad(errors, [(n_angles, 0), (0, 0)]),
        mode_standard_errors(modes.eigenvalues, variance, pseudo_variance),
        by_machine.closest(best.equation[:, p:]),
        np.linalg.norm(by_machine.closest(changes[:, :, p:]), axis=0),
        back @ forcing @ back.T,
        correlation_time,
    )


def _forcing(point: Parameters, colour_error: float, dt: float) -> tuple[Array, float]:
    """The white and the coloured part of the forcing; all is white if the colour may be chance."""
    shortest = colour_of(max(_SHORTEST_CORRELATION, dt / 2))
    parts, correlation_time = np.array([point.forcing[0], 0 * point.forcing[0]]), 0.0
    if point.colour > max(_SIGNIFICANT * colour_error, shortest):
        correlation_time = correlation_time_of(point.colour)
        parts[0] = point.forcing[1:].sum(axis=0) / point.colour
        parts[1] = (point.forcing[0] - parts[0]) / (1 - colour_of(correlation_time))
    values, vectors = np.linalg.eigh(parts)
    values = values.clip(1e-9 * np.abs(values).max(axis=1, keepdims=True))
    return (vectors * values[:, None]) @ vectors.mT, correlation_time
