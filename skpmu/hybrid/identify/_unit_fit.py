"""One unit's parameters from its terminal.

The scale of each control's prior is fitted with the parameters (MacKay, "Bayesian interpolation",
Neural Computation 4, 1992), so a control that the unit lacks costs no accuracy.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.identify._bands import CENTRE, Bands, Samples, band_samples
from skpmu.hybrid.identify._fourier import ACTIVE, Fourier, spectral_lines
from skpmu.hybrid.identify._noise import UnitNoise, fitted_weights, most_weights, whittle_cost
from skpmu.hybrid.identify._scoring import Scoring
from skpmu.hybrid.units._unit import LinearUnit
from skpmu.numerics._linalg import adjoint

_NO_LINES = np.empty(0)
_ABSURD = 60.0  # χ² of the swing equation's twenty parameters against their prior
_MOST_STEPS = 8  # before the loop is renewed with the other units' progress
# In standard errors. Farther from the optimum, the parameters say nothing of their scales.
_NEAR = 10.0
SETTLED = 2.0  # a change of all parameters together that does not matter
_UNMOVED = 0.5  # the same, if a change of the loop alone makes it


class UnitData(NamedTuple):
    """One unit's data."""

    fourier: Fourier  # within the bands
    bands: Bands
    mixing: Array  # how errors of its PMU enter the channels
    top: Array  # as in `Samples`

    @classmethod
    def of(cls, fourier: Fourier, bands: Bands, mixing: Array) -> "UnitData":
        top = fourier.values[fourier.omega > 0.8 * fourier.omega[-1], 0]
        return cls(fourier.within(bands.edges), bands, mixing, (top.T @ top.conj()).real / len(top))

    def banded(self, lines: Array = _NO_LINES) -> Samples:
        return band_samples(self.fourier.without(lines), self.bands, self.top)

    def samples(self, fit: "UnitFit") -> tuple[Samples, Array]:
        """Without the frequencies at which something forces the unit, which come second."""
        if fit.noise is None:
            return self.banded(fit.lines), fit.lines
        whole, at_nodes = self.banded(), self.bands.at_nodes(fit.unit.equations)
        roots = np.linalg.cholesky(fit.noise.of_errors(at_nodes[..., CENTRE]))
        errors, is_own = np.linalg.solve(roots, at_nodes) @ whole.weighted, whole.scale > 0
        whitened = errors.swapaxes(0, 1)[:, is_own] / whole.scale[is_own]
        lines = spectral_lines(self.fourier.omega, np.abs(whitened) ** 2)
        return self.banded(lines) if len(lines) else whole, lines


@dataclass(frozen=True, eq=False)
class UnitFit:
    """A unit with its noise, and how well it is known."""

    unit: LinearUnit
    covariance: Array  # of the parameters
    log_scales: Array  # of each parameter's prior
    noise: UnitNoise | None = None  # None until data have been fitted
    weights: Array | None = None  # of the kinds of noise
    misfit: float = np.nan  # the scatter of the errors' spectrum about C, over its expectation
    step: float = 0.0  # in standard errors: the last round's change, or what is still to come
    pull: Array | None = None  # (p, b, 4, 2): an error of the loop moves the parameters by this
    lines: Array = field(default_factory=lambda: _NO_LINES)  # in rad/s, the strongest first
    loop: Array | None = None  # the H that the parameters were fitted in

    @classmethod
    def of(cls, unit: LinearUnit) -> "UnitFit":
        """Before any data."""
        # The field's noise would hide what a narrow prior lacks, so its scales start wide.
        log_scales = np.log(np.maximum(unit.prior.widest * unit.prior.of_field, 1))
        return cls(unit, np.eye(len(unit.parameters)), log_scales)

    @property
    def is_far(self) -> bool:
        return self.step > _NEAR

    @property
    def is_poor(self) -> bool:
        """Whether the errors are far from noise, or the parameters absurd or never settled."""
        costs = (self.unit.parameters / np.exp(self.log_scales)) ** 2 + self.log_scales**2
        is_absurd = costs[~self.unit.prior.of_field].sum() > _ABSURD
        return bool(self.misfit > 3 or self.is_far or is_absurd)

    def moves(self, changes: Array) -> Array:
        """How m changes of the loop H, (b, m, 4, 2), would move the parameters: (p, m)."""
        assert self.pull is not None
        return np.tensordot(self.pull, changes, ([1, 2, 3], [0, 2, 3])).real

    def is_settled_in(self, loop: Array) -> bool:
        """Whether another round would leave it where it is."""
        if self.loop is None or self.step >= SETTLED:
            return False
        move = self.moves((loop - self.loop)[:, None])[:, 0]
        return bool(move @ np.linalg.solve(self.covariance, move) < _UNMOVED**2)

    def log_likelihood(self, terminal: UnitData) -> float:
        """Of a Fourier coefficient of P and Q given the voltage, on average."""
        assert self.noise is not None
        samples, _ = terminal.samples(self)
        at_nodes = samples.bands.at_nodes(self.unit.equations)
        centre, errors = at_nodes[..., CENTRE], at_nodes @ samples.weighted
        cost = whittle_cost(self.noise.of_errors(centre), errors @ adjoint(errors))
        cost += 2 * np.log(np.pi) - 2 * np.linalg.slogdet(centre[..., ACTIVE:])[1]
        return -float(np.average(cost, weights=samples.count))


def refine(fit: UnitFit, terminal: UnitData, response: Array) -> UnitFit:
    """Some steps on the noise, the parameters and their scales in turn.

    `response`, (b, 4, 2), is the mean H in each band, with `fit.unit` in the grid.
    """
    unit, weights, log_scales = fit.unit, fit.weights, fit.log_scales
    is_scaled, widest = unit.prior.widest > 0, np.log(np.maximum(unit.prior.widest, 1))
    samples, lines = terminal.samples(fit)
    kinds, start = (
        UnitNoise.kinds(samples, terminal.mixing),
        unit.equations(1j * samples.bands.centres),
    )
    most = most_weights(samples, terminal.mixing)
    step, sizes = np.zeros(len(unit.parameters)), list[float]()
    for _ in range(_MOST_STEPS):
        at_nodes = samples.bands.at_nodes(unit.equations)
        centre, errors = at_nodes[..., CENTRE], at_nodes @ samples.weighted
        parts = kinds.parts(centre)
        weights = fitted_weights(weights, parts, errors @ adjoint(errors), samples.count, most)
        loop = response @ np.linalg.inv(np.eye(2) + (centre - start) @ response)
        scoring = Scoring(unit, samples, kinds.mixed(weights), loop)
        precision = np.exp(-2 * log_scales)
        step, covariance, size = scoring.step(precision, weights[:, None, None, None] * parts, step)
        unit, sizes = unit.moved(step), [*sizes, size]
        # A step towards the likeliest log-scales, which have a standard normal prior.
        excess = precision * unit.parameters**2
        determined = 1 - precision * np.diag(covariance)
        rescaling = (excess - determined - log_scales) / (excess + np.abs(determined) + 1)
        rescaling = (size < _NEAR) * is_scaled * np.clip(rescaling, -0.3, 0.5)
        rescaling = np.minimum(rescaling, widest - log_scales)
        log_scales = log_scales + rescaling
        if (size < 1 or not step.any()) and np.abs(rescaling).max() < 0.2:
            break
    moved = max(sizes[0], SETTLED * size * step.any())
    pull, shift = scoring.pull(), unit.equations(1j * samples.bands.centres) - start
    loop = response @ np.linalg.inv(np.eye(2) + shift @ response)
    return UnitFit(
        unit,
        covariance,
        log_scales,
        scoring.noise,
        weights,
        scoring.misfit,
        moved,
        pull,
        lines,
        loop,
    )
