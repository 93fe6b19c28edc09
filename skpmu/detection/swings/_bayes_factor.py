"""Evidence for a change, from a quadratic log-likelihood in the coefficients of its directions.

The first `n_exact` directions are complete hypotheses, such as an outage, whose coefficient is 1.
The others only point a way, and are scaled so that a coefficient of 1 is a typical change.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from skpmu._typing import Array
from skpmu.detection._calibration import SampledNull
from skpmu.detection.swings._swing_whittle import Quadratic
from skpmu.numerics._draws import normal_draws

# Prior odds of one exact hypothesis, one direction at any size, and many directions at once.
_ODDS = (0.96, 0.02, 0.02)
# Of a hypothesis alone, in part, with one further change, and with many.
_STORY_ODDS = (0.97, 0.02, 0.007, 0.003)
_PARTIAL_VARIANCE = 0.5
_TOTAL_VARIANCES = np.array([0.1, 0.5, 2.5])
_NULL_DRAWS = 4000


def significance(likelihood: Quadratic, n_exact: int) -> float:
    """Return −log p of the Bayes factor for any change against none.

    Without a change the score is normal, with the information as its covariance, so the
    factor's null distribution is sampled directly.
    """
    score, information = likelihood
    spread, axes = _eigen(information)
    # The symmetric root, unlike the eigenvectors, is continuous in the information.
    draws = normal_draws(_NULL_DRAWS, len(score)) @ (axes * np.sqrt(spread) @ axes.T)
    scores = np.vstack([score, draws])
    exact, single = _one_direction(scores, information.diagonal(), n_exact)
    many = _many_directions(scores @ axes, spread)
    terms = np.hstack(
        [
            kind + np.log(odds / kind.shape[1])
            for kind, odds in zip((exact, single, many), _ODDS, strict=True)
            if kind.size
        ]
    )
    largest = terms.max(axis=1)
    factors = largest + np.log(np.exp(np.maximum(terms - largest[:, None], -30)).sum(axis=1))
    return SampledNull.of(factors[1:]).significance(factors[0])


def exact_evidence(likelihood: Quadratic, n_exact: int) -> Array:
    """Return the log evidence for each exact hypothesis, which may not be the whole story.

    The first `n_exact` directions lead to the hypotheses. The rest are further changes that may
    come on top, beginning with each hypothesis's own: it may have happened only in part.
    """
    score, information = likelihood
    further = information[n_exact:, n_exact:]
    left_over = score[n_exact:] - information[:n_exact, n_exact:]
    spread, axes = _eigen(further)
    _, single = _one_direction(left_over, further.diagonal(), 0)
    many = _many_directions(left_over @ axes, spread)
    stories = [
        np.zeros(n_exact),
        single.diagonal(),
        *(logsumexp(kind, axis=1) - np.log(kind.shape[1]) for kind in (single, many)),
    ]
    alone = score[:n_exact] - information.diagonal()[:n_exact] / 2
    return alone + logsumexp(np.array(stories).T + np.log(_STORY_ODDS), axis=1)


def expected_change(likelihood: Quadratic) -> Array:
    """Return the posterior mean of the coefficients, for no change or one of any size."""
    score, information = likelihood
    spread, axes = _eigen(information)
    _, single = _one_direction(score[None], information.diagonal(), 0)
    many = _many_directions(score[None] @ axes, spread)
    weights = softmax(np.r_[single[0] - np.log(single.size), many[0] - np.log(many.size), 0])
    alone = score / (information.diagonal() + 1 / _PARTIAL_VARIANCE)
    together = (score @ axes / (spread + len(score) / _TOTAL_VARIANCES[:, None])) @ axes.T
    return weights[: len(score)] * alone + weights[len(score) : -1] @ together


def _eigen(information: Array) -> tuple[Array, Array]:
    spread, axes = np.linalg.eigh(information)
    return spread.clip(0), axes


def _one_direction(scores: Array, information: Array, n_exact: int) -> tuple[Array, Array]:
    precision = 1 + _PARTIAL_VARIANCE * information.clip(0)
    any_size = scores**2 * (_PARTIAL_VARIANCE / precision / 2) - np.log(precision) / 2
    return scores[:, :n_exact] - information[:n_exact] / 2, any_size


def _many_directions(rotated: Array, spread: Array) -> Array:
    variances = _TOTAL_VARIANCES / len(spread)
    precision = 1 + spread[:, None] * variances
    return (rotated**2 @ (variances / precision) - np.log(precision).sum(axis=0)) / 2
