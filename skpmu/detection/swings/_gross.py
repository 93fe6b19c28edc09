"""Tests for a model that is far off, where the likelihood's slope says nothing.

Such a model hides its modes under damping or under the fitted sensor noise, so the tests run only
then. One asks whether the modes have lost their peaks, the other whether they lie at other
frequencies. Each has a wide margin, and adds next to nothing to the false alarms.
"""

import numpy as np
from scipy import stats

from skpmu.detection._location import UnusableRecordError
from skpmu.detection.swings._motion import RelativeMotion
from skpmu.detection.swings._swing_whittle import SpectrumFit, SwingHypothesis, fit_swing_spectrum

_SUSPECT_DAMPING = 1.7  # times the assumed
_SUSPECT_SHARE = 0.8  # of the spectrum that is swings, at the middle mode
_FLAT_RATIO = 0.5  # damping ratio of the middle mode, from which a record may hold no swings
_PEAKLESS_RATIO = 0.5**0.5  # damping ratio above which a resonance has no peak
_OVERDAMPING_SD = 0.14  # of the logarithm of that ratio
_FREQUENCY_SCALES = 1.3 ** np.r_[-10:0, 1:11]  # factors on every mode's frequency
_RIVAL_RATIO = 0.15  # wide enough for a mode to reach the next scale
_RIVAL_SD = 0.3  # of the scale of K
_LEAST_RESCALING = 1.25  # of K; the main test sees any smaller one
_CLEAR = -np.log(1e-3)  # −log p at which a mismatch explains a record without peaks
_WIDE_BIN = 0.06  # of its frequency


def gross_significance(fit: SpectrumFit, motion: RelativeMotion) -> float:
    """−log of the p-value of a gross mismatch; zero for a model that is anywhere near."""
    added, mode = np.exp(fit.values.damping.mean()), _middle_mode(fit.model)
    share = np.interp(mode, fit.spectrum.omega, fit.swing_shares())
    if added < _SUSPECT_DAMPING and share > _SUSPECT_SHARE:
        return 0.0
    ratio = np.median(fit.damping) / (2 * mode)
    # A mode without a peak is excused only if the model itself is damped nearly as much.
    overdamping = min(ratio / _PEAKLESS_RATIO, added / _SUSPECT_DAMPING**2)
    significance = max(
        _beyond(np.log(overdamping) / _OVERDAMPING_SD), _rescaled_evidence(fit, motion)
    )
    if significance < _CLEAR and ratio > _FLAT_RATIO and not motion.coefficients.is_motion():
        raise UnusableRecordError(
            "The record shows no swings: it lacks the model's modes, and its speeds do not follow "
            "its angles. Check that the columns hold the rotors' motion, or pass a longer record."
        )
    return significance


def _beyond(score: float) -> float:
    """−log of the tail of a half-normal score."""
    return float(-stats.norm.logsf(score) - np.log(2)) if score > 0 else 0.0


def _rescaled_evidence(fit: SpectrumFit, motion: RelativeMotion) -> float:
    """The evidence that the same grid, faster or slower, explains the whole spectrum better."""
    model, spectrum = (
        fit.model,
        motion.coefficients.spectrum((fit.spectrum.omega[0] / 2, np.inf), 0.0, _WIDE_BIN),
    )
    rivals = (
        fit_swing_spectrum(spectrum, _with_frequency_scale(model, scale), steps=0)
        for scale in _FREQUENCY_SCALES
    )
    rival = fit_swing_spectrum(spectrum, max(rivals, key=lambda fit: fit.log_posterior).model)
    rescaling = np.linalg.norm(rival.stiffness) / np.linalg.norm(model.stiffness)
    if abs(np.log(rescaling)) < np.log(_LEAST_RESCALING):
        return 0.0
    assumed = fit_swing_spectrum(spectrum, model._replace(damping=fit.damping))
    # The margin pays for the search, and for what two fits of many nuisances differ by chance.
    margin = np.log(len(_FREQUENCY_SCALES)) + len(model.damping) ** 2 / 10
    return max(rival.log_posterior - assumed.log_posterior - margin, 0.0)


def _with_frequency_scale(model: SwingHypothesis, scale: float) -> SwingHypothesis:
    return model._replace(
        stiffness=scale**2 * model.stiffness,
        damping=np.full(len(model.damping), 2 * _RIVAL_RATIO * scale * _middle_mode(model)),
        errors=scale**2 * np.concatenate([model.errors, [_RIVAL_SD * model.stiffness]]),
    )


def _middle_mode(model: SwingHypothesis) -> float:
    """A typical mode's frequency, in rad/s."""
    return float(np.sqrt(np.median(np.sort(np.abs(np.linalg.eigvals(model.stiffness)))[1:])))
