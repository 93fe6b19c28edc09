"""Sample paths of a `Process`, linearised or not.

Both engines take the linear part and its noise exactly, so neither adds damping of its own.
"""

import math

import numpy as np

from skpmu._typing import Array
from skpmu.datasets._process import Process
from skpmu.grid._network import OperatingPointError
from skpmu.numerics._linalg import discretize
from skpmu.numerics._recursion import propagate
from skpmu.numerics._trapezoid import exponential_trapezoid

_BLOCK, _LEAST_VALUES = 1024, 20_000  # steps solved at once, and more of a small system
_LONGEST_STEP = 0.02  # s
_TURN_PER_STEP = 0.2  # rad of the fastest oscillation
_TOLERANCE = 1e-7  # on the states, between two sweeps of a block


def draw(covariance: Array, n_rows: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((n_rows, len(covariance))) @ _square_root(covariance)


def _noise_root(process: Process, covariance: Array) -> Array:
    """Turns white noise into a step's noise. Oscillators take none, so forcing alters no draw."""
    random = slice(process.n_random)
    root = _square_root(covariance[random, random])
    return np.pad(root, [(0, 0), (0, len(covariance) - len(root))])


def linear_path(
    process: Process, start: Array, n_frames: int, period: float, rng: np.random.Generator
) -> Array:
    """``start`` and the next ``n_frames`` states of the linearised process."""
    transition, covariance = discretize(process.A, process.B @ process.B.T, period)
    root = _noise_root(process, covariance)
    return propagate(transition, start, rng.standard_normal((n_frames, len(root))) @ root)


def nonlinear_path(
    process: Process, start: Array, n_frames: int, period: float, rng: np.random.Generator
) -> Array:
    """``start`` and the next ``n_frames`` states of the nonlinear process."""
    lasting = process.eigenvalues[process.eigenvalues.real > -1 / (2 * _LONGEST_STEP)]
    fastest = lasting.imag.max()
    substeps = math.ceil(period * max(1 / _LONGEST_STEP, fastest / _TURN_PER_STEP) - 1e-9)
    integrator = Integrator(process, period / substeps)
    root = _noise_root(process, integrator.covariance)
    frames_per_block = max(1, max(_BLOCK, _LEAST_VALUES // len(start)) // substeps)
    pieces = [start[None]]
    for done in range(0, n_frames, frames_per_block):
        n_steps = min(frames_per_block, n_frames - done) * substeps
        kicks = rng.standard_normal((n_steps, len(root))) @ root
        pieces.append(integrator.run(pieces[-1][-1], kicks)[substeps::substeps].copy())
    return np.vstack(pieces)


class Integrator:
    """The implicit exponential trapezoidal rule, solved for a block of steps at once.

    The nonlinear remainder is taken as a straight line over each step. Being small, it can be
    evaluated along the last guess at the whole path, and fed through the linear model to give
    a better one. A block on which that does not converge is halved.
    """

    def __init__(self, process: Process, step: float) -> None:
        self._process = process
        self._transition, from_start, from_end = exponential_trapezoid(process.A, step)
        self.covariance = process.B @ process.B.T
        if self.covariance.any():
            self.covariance = discretize(process.A, self.covariance, step)[1]
        forced = slice(process.equations.n_machines, len(process.equations.states))
        self._from_start, self._from_end = from_start[:, forced].T, from_end[:, forced].T

    def run(self, start: Array, kicks: Array) -> Array:
        """``start`` and the state after each step, given the noise that each step adds."""
        path = self._iterate(start, kicks)
        if path is None and len(kicks) > 1:
            first = self.run(start, kicks[: len(kicks) // 2])
            return np.vstack([first[:-1], self.run(first[-1], kicks[len(kicks) // 2 :])])
        if path is None:
            raise OperatingPointError(
                "The simulation diverged: the voltages collapse. Lower the noise or choose a "
                "milder event."
            )
        if np.ptp(path[:, : self._process.equations.n_machines], axis=1).max() > 1.5 * np.pi:
            raise OperatingPointError(
                "The machines lost synchronism. Lower the noise, choose a milder event, or use "
                "engine='linear'."
            )
        return path

    def _iterate(self, start: Array, kicks: Array) -> Array | None:
        path, voltage, last_change = propagate(self._transition, start, kicks), None, np.inf
        with np.errstate(all="ignore"):
            for sweep in range(30 if len(kicks) > 16 else 300):
                rest, voltage = self._process.remainder(path, voltage)
                forcing = rest[:-1] @ self._from_start
                forcing += rest[1:] @ self._from_end
                forcing += kicks
                previous, path = path, propagate(self._transition, start, forcing)
                previous -= path
                change = max(previous.max(), -previous.min())
                if change < _TOLERANCE and sweep:
                    return path
                if sweep > 2 and len(kicks) > 16 and not change < last_change:
                    break
                last_change = change
        return None


def _square_root(covariance: Array) -> Array:
    """R with RᵀR = covariance, which may be singular.

    The symmetric root of the correlations does not hang on how LAPACK signs its eigenvectors.
    """
    variance = covariance.diagonal()
    scale = np.sqrt(np.maximum(variance, 1e-14 * variance.max()))
    if not scale.any():
        return np.zeros_like(covariance)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale
