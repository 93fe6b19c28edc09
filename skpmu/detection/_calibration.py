"""What labelled, intact or drawn records teach about the statistic."""

from typing import NamedTuple, Self

import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression

from skpmu._typing import Array

FEWEST_INTACT = 3
SAMPLED_TAIL = 0.01  # the least p-value that draws can place
_CONTRADICTION = 1e-3
_LINEAR_RANGE = 5.0


class EmpiricalNull(NamedTuple):
    """A statistic on intact records, taken as normal: Student's t predicts the next one."""

    mean: float
    scale: float
    degrees: int

    @classmethod
    def of(cls, values: Array) -> Self:
        scale = max(values.std(ddof=1), 1e-9) * np.sqrt(1 + 1 / len(values))
        return cls(float(values.mean()), float(scale), len(values) - 1)

    def significance(self, values: Array) -> Array:
        """−log of the p-value of each value."""
        return np.minimum(-stats.t.logsf(values, self.degrees, self.mean, self.scale), 1e3)

    def exceeded_by(self, share: float) -> float:
        """The value that this share of intact records exceeds."""
        return float(stats.t.isf(share, self.degrees, self.mean, self.scale))


class SampledNull(NamedTuple):
    """Log Bayes factors of records that were drawn from the intact model, and their −log p."""

    factors: Array
    significances: Array

    @classmethod
    def of(cls, draws: Array) -> Self:
        factors = np.sort(draws)[: round(-SAMPLED_TAIL * len(draws))]
        return cls(factors, -np.log1p(-np.arange(len(factors)) / len(draws)))

    def significance(self, factor: float) -> float:
        """Past the sample, the tail falls as 1 / factor."""
        return _extended(factor, self.factors, self.significances)

    def exceeded_by(self, share: float) -> float:
        return _extended(-np.log(share), self.significances, self.factors)


def _extended(x: float, known: Array, values: Array) -> float:
    return float(np.interp(x, known, values) + max(x - known[-1], 0))


class LogOdds(NamedTuple):
    """Logistic regression of the label on the significance."""

    slope: float
    intercept: float

    @classmethod
    def of(cls, significances: Array, y: Array) -> Self:
        feature = _compressed(significances)
        fitted = LogisticRegression().fit(feature[:, None], y)
        if fitted.coef_[0, 0] > 0:
            return cls(float(fitted.coef_[0, 0]), float(fitted.intercept_[0]))
        # A few unlucky labels must not reverse the ranking.
        return cls(1e-3, float(np.log(y.mean() / (1 - y.mean())) - 1e-3 * feature.mean()))

    def __call__(self, significances: Array) -> Array:
        return self.slope * _compressed(significances) + self.intercept


def contradicts_model(significances: Array) -> bool:
    """Whether intact records are too significant. By the model each is exponential, of mean 1."""
    # The cap keeps one mislabelled record from deciding.
    return bool(
        stats.gamma.sf(np.minimum(significances, 6).sum(), len(significances)) < _CONTRADICTION
    )


def _compressed(significances: Array) -> Array:
    """Gross changes reach thousands, and would otherwise rule the regression."""
    return _LINEAR_RANGE * np.arcsinh(significances / _LINEAR_RANGE)
