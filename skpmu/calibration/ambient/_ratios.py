"""Wrong ratios of currents that the mean flows let pass, and that machines would be blamed for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import erfc

from skpmu._doubts import Doubt, gathering, voice
from skpmu._typing import Array
from skpmu.calibration.ambient._fit import AmbientFit, fit_model
from skpmu.calibration.ambient._records import SiteSpectra, ambient_spectra
from skpmu.frame._channels import channel_name
from skpmu.grid._system import PowerSystem
from skpmu.observation import Observation
from skpmu.preprocessing._faults import fault

_NEEDLESS_DOUBT = 0.1  # the chance, at most, that sound currents are doubted
_LEAST_FELT = 1e-4  # of a prior's variance
_WORST_CLASS = 0.03  # the error of ratio that a protection transformer may have
_SURE = 3.0  # standard errors
_MOST_FITS = 5


class CurrentRatios(NamedTuple):
    """Whether the currents are in doubt, and the logarithm of each one's ratio to the truth."""

    are_doubted: bool
    logs: Mapping[str, float]

    def corrected(self, frame: pd.DataFrame) -> pd.DataFrame:
        names = {channel_name("im", site): log for site, log in self.logs.items()}
        return frame.assign(**{n: frame[n] / np.exp(log) for n, log in names.items() if n in frame})

    def spectra(self, observations: list[Observation]) -> list[SiteSpectra]:
        if self.logs:
            observations = [replace(one, frame=self.corrected(one.frame)) for one in observations]
        return [replace(own, is_doubted=self.are_doubted) for own in ambient_spectra(observations)]

    def plus(self, fit: AmbientFit) -> "CurrentRatios":
        logs = {site: self.logs.get(site, 0.0) + log for site, log in _fitted_logs(fit).items()}
        return CurrentRatios(True, logs)

    def faults(self, fit: AmbientFit) -> Iterator[Doubt]:
        """Those that are surely wrong, with what is left in a fit of the corrected currents."""
        for k, (site, log) in enumerate(self.plus(fit).logs.items()):
            if abs(log) > _WORST_CLASS + _SURE * fit.gain_errors[2 * k]:
                yield fault("ratio", site, (), ratio=float(np.exp(log)), action="divided by that")


def fit_with_ratios(
    system: PowerSystem,
    observations: list[Observation],
    prior_width: float,
    steps: Callable[[], Iterator[object]],
) -> tuple[AmbientFit, CurrentRatios]:
    """The operating point rests on the currents too, so each correction takes a new fit."""
    ratios = CurrentRatios(False, {})
    for n_left in reversed(range(_MOST_FITS)):
        with gathering() as doubts:
            fit = fit_model(system, ratios.spectra(observations), prior_width, steps())
        if not ratios.are_doubted and _is_contradicted(fit.gain_pulls, fit.gain_variances):
            ratios = CurrentRatios(True, {})
        elif n_left and any(CurrentRatios(True, {}).faults(fit)):
            ratios = ratios.plus(fit)
        else:
            break
    voice(*doubts)
    return fit, ratios


def _is_contradicted(pulls: Array, variances: Array) -> bool:
    """Whether the data pull some gain further than they would one drawn from its prior."""
    scores = np.abs(pulls) / np.sqrt(np.maximum(1 - variances, _LEAST_FELT))
    return bool((erfc(scores / np.sqrt(2)) * len(scores) < _NEEDLESS_DOUBT).any())


def _fitted_logs(fit: AmbientFit) -> dict[str, float]:
    scene = fit.problem.scenes[0]
    gains = scene.layout.named(fit.problem.matrices[0] @ fit.point.x)["gains"][::2]
    logs = (gains - np.log(scene.spectra.corrections)).tolist()
    return dict(zip((site.name for site in scene.spectra.currents), logs, strict=True))
