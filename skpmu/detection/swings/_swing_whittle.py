"""Whittle likelihood of the swing equations when everything but the network is a nuisance.

With K = J/M, the observed speed differences have the spectral density

    S(w) = g(w) H Σ H* + C R(w) C',    H = iw C X,    X = (K − w² + iw D/M)⁻¹,

where C takes differences of the observed machines. Machines without a PMU stay in X, so S
is the exact marginal model. Unknown are the forcing's covariance Σ and colour g, the sensor
noise R, the damping, and a small error in K.
"""

from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.detection.swings._band_spectrum import BandSpectrum, sensor_gains
from skpmu.numerics._linalg import adjoint
from skpmu.numerics._whittle import whiteners

# log g is a sum of first-order roll-offs with these corners (rad/s), each to a free power.
_CORNERS = np.array([0.5, 1.5, 4.5, 13.5])
_COLOUR_SD = 1.0
_COMMON_DAMPING_SD = 1.0  # of the logarithm
_OWN_DAMPING_SD = 0.2
_MAX_STEPS = 12
# Log-likelihood left to gain for each nuisance; the quadratic expansion accounts for the rest.
_SETTLED = 0.025


class SwingHypothesis(NamedTuple):
    """An assumed system of n machines, p + 1 of them observed."""

    stiffness: Array  # (n, n), K = J/M
    damping: Array  # (n,), D/M
    differences: Array  # (p, n), C
    errors: Array  # (r, n, n), independent errors of K, one standard deviation each


class Nuisances(NamedTuple):
    """The unknowns of the spectral model."""

    error: Array  # (r,), coefficients of SwingHypothesis.errors
    forcing: Array  # (n, n), a square root of Σ
    damping: Array  # (n,), logarithm of the ratio to the assumed damping
    sensors: Array  # (2, n), noise densities of angles and of speeds
    colour: Array  # (corners,)


class Quadratic(NamedTuple):
    """A log-likelihood near a point: ``score @ c - c @ information @ c / 2``."""

    score: Array
    information: Array


class _BandBlock(NamedTuple):
    """Parameters E that change S by ``weight * left @ E @ right* + conjugate transpose``."""

    left: str
    right: str
    weight: Array  # (bins,)
    diagonal: bool


class SpectrumFit:
    """The model at one value of its nuisances, whitened by its own spectral density."""

    def __init__(self, spectrum: BandSpectrum, model: SwingHypothesis, values: Nuisances) -> None:
        self.spectrum, self.model, self.values = spectrum, model, values
        self.stiffness = model.stiffness + np.tensordot(values.error, model.errors, 1)
        self.damping = model.damping * np.exp(values.damping)
        self._response = _response(self.stiffness, self.damping, spectrum.omega)
        colour = np.exp(_colour_basis(spectrum.omega) @ values.colour / 2)
        self._shaping = colour[:, None, None] * values.forcing

        transfer = 1j * spectrum.omega[:, None, None] * (model.differences @ self._response)
        signal = transfer @ self._shaping
        density = signal @ adjoint(signal) + _sensor_density(spectrum.omega, model, values.sensors)
        self._whitener, log_determinants = whiteners(density)
        self._transfer, self._signal = self._whitener @ transfer, self._whitener @ signal
        self._power = self._whitener @ spectrum.power @ adjoint(self._whitener)
        misfit = log_determinants + _diagonal(self._power).real.sum(1)
        penalty = values.error @ values.error + values.colour @ values.colour / _COLOUR_SD**2
        penalty += values.damping @ _damping_precision(len(self.damping)) @ values.damping
        self.log_posterior = float(-spectrum.counts @ misfit - penalty / 2)

    def along(self, directions: Array) -> Quadratic:
        """Expand the log-likelihood in changes of K, shape (m, n, n), nuisances integrated out."""
        score, information, cross = self._derivatives[0]
        nuisance_score, factor = self._nuisance_system
        flat = directions.reshape(len(directions), -1)
        projected = flat @ information
        errors = self.model.errors.reshape(-1, flat.shape[1])
        coupling = np.hstack([projected @ errors.T, flat @ cross])
        explained = linalg.solve_triangular(factor, coupling.T, lower=True)
        remainder = linalg.solve_triangular(factor, nuisance_score, lower=True)
        return Quadratic(
            flat @ score - explained.T @ remainder, projected @ flat.T - explained.T @ explained
        )

    def error_covariance(self) -> Array:
        """Return the posterior covariance of the coefficients of the model errors."""
        _, factor = self._nuisance_system
        r = len(self.values.error)
        return linalg.cho_solve((factor, True), np.eye(len(factor), r))[:r]

    def swing_shares(self) -> Array:
        """Return the share of the fitted density in each bin that is not sensor noise."""
        signal = np.linalg.solve(self._whitener, self._signal)
        swings = np.sum(np.abs(signal) ** 2, axis=(1, 2))
        noise = _diagonal(_sensor_density(self.spectrum.omega, self.model, self.values.sensors))
        return swings / (swings + noise.sum(axis=1))

    def improved(self) -> "SpectrumFit | None":
        """Take one step of Fisher scoring; return None at the maximum."""
        score, factor = self._nuisance_system
        step = linalg.cho_solve((factor, True), score)
        if score @ step / 2 < _SETTLED * len(step):
            return None
        for length in (1, 0.4, 0.1):
            trial = SpectrumFit(self.spectrum, self.model, _moved(self.values, length * step))
            if trial.log_posterior > self.log_posterior:
                return trial
        return None

    def rescaled(self) -> "SpectrumFit":
        """Match the forcing's colour and covariance to the data in closed form, roughly."""
        counts, n = self.spectrum.counts, len(self.damping)
        level = _diagonal(self._power).real.mean(axis=1)
        basis = _colour_basis(self.spectrum.omega)
        weighted = basis.T * counts * self._power.shape[1]
        tilt = np.linalg.solve(
            weighted @ basis + np.eye(len(_CORNERS)) / _COLOUR_SD**2,
            weighted @ (np.log(level) - np.log(level).mean()) - self.values.colour / _COLOUR_SD**2,
        )
        left = adjoint(self._signal)
        expected = np.tensordot(counts, left @ self._signal, 1).real
        seen = np.tensordot(counts / np.exp(basis @ tilt), left @ self._power @ self._signal, 1)
        # The ridge keeps directions that no PMU sees at the level of the others.
        ridge = 1e-3 * np.trace(expected) / n * np.eye(n)
        gain = np.trace(seen.real) / np.trace(expected)
        ratios, axes = linalg.eigh(seen.real + gain * ridge, expected + ridge)
        forcing = self.values.forcing @ _symmetric_root(expected + ridge) @ axes * np.sqrt(ratios)
        values = self.values._replace(forcing=forcing, colour=self.values.colour + tilt)
        return SpectrumFit(self.spectrum, self.model, values)

    @cached_property
    def _derivatives(self) -> tuple[tuple[Array, Array, Array], Quadratic]:
        """Score and information of K's entries, with their coupling to the other parameters."""
        omega, counts = self.spectrum.omega, self.spectrum.counts
        factors = {
            "transfer": self._transfer,
            "signal": self._signal,
            "angles": self._signal @ adjoint(self._response @ self._shaping),
            "sensors": self._whitener @ self.model.differences,
        }
        one = np.ones(len(omega))
        blocks = [
            _BandBlock("transfer", "angles", -one, diagonal=False),
            _BandBlock("signal", "signal", one / 2, diagonal=False),
            _BandBlock("transfer", "angles", -1j * omega, diagonal=True),
            *(
                _BandBlock("sensors", "sensors", g**2 / 2, diagonal=True)
                for g in sensor_gains(omega)
            ),
        ]
        # Maps from each block's entries to the parameters in use.
        n = len(self.damping)
        reducers = [
            lambda x: x,
            lambda x: _symmetrised(x, n),
            lambda x: x * self.damping,
            lambda x: x,
            lambda x: x,
        ]
        residual = self._power - np.eye(self._power.shape[1])
        share = self._signal @ adjoint(self._signal)
        basis = _colour_basis(omega)
        colour = basis.T * counts

        size = len(blocks)
        table: list[list] = [[None] * (size + 1) for _ in range(size + 1)]
        grams = _Grams(factors)
        for a, b in combinations_with_replacement(range(size), 2):
            entry = reducers[b](_fisher(blocks[a], blocks[b], grams, counts))
            table[b][a] = reducers[a](entry.T)
            table[a][b] = table[b][a].T
        scores = []
        for a, (block, reduce) in enumerate(zip(blocks, reducers, strict=True)):
            scores.append(reduce(counts @ _traces(block, factors, residual)))
            table[size][a] = reduce(colour @ _traces(block, factors, share))
            table[a][size] = table[size][a].T
        scores.append(colour @ _inner(share, residual))
        table[size][size] = (colour * _inner(share, share)) @ basis
        others = Quadratic(np.concatenate(scores[1:]), np.block([row[1:] for row in table[1:]]))
        return (scores[0], table[0][0], np.hstack(table[0][1:])), others

    @cached_property
    def _nuisance_system(self) -> tuple[Array, Array]:
        """The log posterior's gradient in the nuisances, and its curvature's Cholesky factor."""
        (score, information, cross), others = self._derivatives
        values, n = self.values, len(self.damping)
        errors = self.model.errors.reshape(-1, n * n)
        coupling = errors @ cross
        gradient = np.concatenate([errors @ score, others.score])
        curvature = np.block(
            [[errors @ information @ errors.T, coupling], [coupling.T, others.information]]
        )
        error, forcing, damping, sensors, colour = _slices(values)
        gradient[error] -= values.error
        gradient[damping] -= _damping_precision(n) @ values.damping
        gradient[colour] -= values.colour / _COLOUR_SD**2
        curvature[damping, damping] += _damping_precision(n)

        # Σ and the sensor noise have no prior; their terms only keep the step finite. Noise that
        # wants to fall can fall no further than to zero.
        room = np.repeat(_diagonal(self.spectrum.ceilings).max(axis=1), n)
        room = np.where(gradient[sensors] < 0, 0, room) + values.sensors.ravel()
        ridge = np.zeros(len(gradient))
        ridge[error], ridge[forcing], ridge[colour] = 1, 2 * n, _COLOUR_SD**-2
        ridge[sensors] = room**-2.0
        curvature[np.diag_indices_from(curvature)] += ridge + 1e-9 * curvature.diagonal()
        return gradient, np.linalg.cholesky(curvature)


def fit_swing_spectrum(
    spectrum: BandSpectrum, model: SwingHypothesis, steps: int = _MAX_STEPS
) -> SpectrumFit:
    """Maximise the posterior over the nuisances, with the network held at the hypothesis."""
    fit = SpectrumFit(spectrum, model, _first_guess(spectrum, model))
    for _ in range(3):
        fit = fit.rescaled()
    for _ in range(steps):
        better = fit.improved()
        if better is None:
            break
        fit = better
    return fit


def _first_guess(spectrum: BandSpectrum, model: SwingHypothesis) -> Nuisances:
    n = len(model.damping)
    floors = np.array([_largest_floor(ceiling, model.differences) for ceiling in spectrum.ceilings])
    # Of white forcing's density near the Nyquist frequency, a third folds down into the band.
    floors[1] /= 3
    power = _diagonal(spectrum.power).real.mean()
    return Nuisances(
        error=np.zeros(len(model.errors)),
        forcing=np.sqrt(power) * spectrum.omega.mean() * np.eye(n),
        damping=np.zeros(n),
        sensors=np.maximum(floors, 1e-10 * power),
        colour=np.zeros(len(_CORNERS)),
    )


def _largest_floor(ceiling: Array, differences: Array) -> Array:
    """Return independent noise for each machine that just fits under a density of differences."""
    shape = np.abs(differences).T @ ceiling.diagonal() / np.maximum(np.abs(differences).sum(0), 1)
    shape[differences[0].argmin()] = ceiling.diagonal().min() / 2
    shape += 1e-6 * shape.max() + np.finfo(float).tiny
    return shape * linalg.eigvalsh(ceiling, differences * shape @ differences.T)[0]


def _slices(values: Nuisances) -> list[slice]:
    n = len(values.damping)
    ends = np.cumsum([0, len(values.error), n * (n + 1) // 2, n, 2 * n, len(_CORNERS)])
    return [slice(start, stop) for start, stop in pairwise(ends)]


def _moved(values: Nuisances, step: Array) -> Nuisances:
    """Apply a step, shortened wherever it would take a variance to zero or far away."""
    error, forcing, damping, sensors, colour = (step[part] for part in _slices(values))
    change = np.zeros_like(values.forcing)
    change[np.triu_indices_from(change)] = forcing
    growth, axes = np.linalg.eigh(change + change.T)
    return Nuisances(
        error=values.error + error,
        forcing=values.forcing @ axes * np.sqrt(np.clip(1 + growth, 0.1, 20)),
        damping=values.damping + damping.clip(-1, 1),
        sensors=np.maximum(values.sensors + sensors.reshape(2, -1), values.sensors / 10),
        colour=values.colour + colour,
    )


def _response(stiffness: Array, damping: Array, omega: Array) -> Array:
    w = omega[:, None, None]
    return np.linalg.inv(stiffness + 1j * w * np.diag(damping) - w**2 * np.eye(len(damping)))


def _sensor_density(omega: Array, model: SwingHypothesis, sensors: Array) -> Array:
    levels = (sensor_gains(omega) ** 2).T @ sensors
    return (model.differences * levels[:, None, :]) @ model.differences.T


def _colour_basis(omega: Array) -> Array:
    basis = np.log1p((omega[:, None] / _CORNERS) ** 2)
    return basis - basis.mean(axis=0)


def _damping_precision(n: int) -> Array:
    shared = _COMMON_DAMPING_SD**2 / (_OWN_DAMPING_SD**2 + n * _COMMON_DAMPING_SD**2)
    return (np.eye(n) - shared) / _OWN_DAMPING_SD**2


class _Grams(dict):
    """Products ``a* b`` of the whitened factors, each formed when first asked for."""

    def __init__(self, factors: dict[str, Array]) -> None:
        self.factors = factors

    def __missing__(self, pair: tuple[str, str]) -> Array:
        a, b = pair
        self[pair] = (
            adjoint(self[b, a]) if (b, a) in self else adjoint(self.factors[a]) @ self.factors[b]
        )
        return self[pair]


def _fisher(a: _BandBlock, b: _BandBlock, grams: _Grams, counts: Array) -> Array:
    """Sum ``counts * tr(dS_a dS_b)`` over the bins, for entries (i, j) of a and (k, l) of b."""
    direct = (counts * a.weight * b.weight)[:, None, None] * grams[a.right, b.left]  # j, k
    closing = grams[b.right, a.left].mT  # i, l
    mirrored = (counts * a.weight * b.weight.conj())[:, None, None] * grams[
        a.right, b.right
    ]  # j, l
    opening = grams[b.left, a.left].mT  # i, k
    n = direct.shape[1]
    if a.diagonal:
        return 2 * (direct * closing + mirrored * opening).real.sum(axis=0)
    if b.diagonal:
        rows = np.concatenate([closing, opening]).transpose(2, 1, 0)
        columns = np.concatenate([direct, mirrored]).transpose(2, 0, 1)
        return 2 * (rows @ columns).real.reshape(n, -1).T
    total = _real_outer_sum(closing, direct).transpose(0, 2, 3, 1)
    if b.left == b.right:  # the second term is the first with k and l exchanged
        return 2 * (total + total.mT).reshape(n * n, -1)
    return 2 * (total + _real_outer_sum(opening, mirrored).transpose(0, 2, 1, 3)).reshape(n * n, -1)


def _real_outer_sum(a: Array, b: Array) -> Array:
    """Return the real part of ``einsum("fij,fkl->ijkl", a, b)`` by one real product."""
    return np.tensordot(np.concatenate([a.real, a.imag]), np.concatenate([b.real, -b.imag]), (0, 0))


def _traces(block: _BandBlock, factors: dict[str, Array], matrix: Array) -> Array:
    """Return ``tr(dS @ matrix)`` for each bin and each entry of the block."""
    left, right = matrix @ factors[block.left], factors[block.right].conj()
    products = (left * right).sum(axis=1) if block.diagonal else left.mT @ right
    return 2 * (block.weight[:, None] * products.reshape(len(matrix), -1)).real


def _symmetrised(entries: Array, n: int) -> Array:
    """Turn derivatives by the n² entries (last axis) into those by E in ``E + E'``, E upper."""
    rows, columns = np.triu_indices(n)
    return entries[..., rows * n + columns] + entries[..., columns * n + rows]


def _symmetric_root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values) @ axes.T


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("fij,fji->f", a, b).real


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)
