"""A detector's monitor as an object that is handed one chunk after another."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.detection.events._watch import Listener, Watch
from skpmu.detection.swings._monitor import RotorScan


class Follower(Protocol):
    def push(self, chunk: pd.DataFrame, seconds: Array) -> None: ...

    def finish(self) -> None: ...

    def alarm_table(self) -> pd.DataFrame: ...


def follower(
    detector: Any,
    first: pd.DataFrame,
    window: float,
    step: float,
    false_alarms_per_hour: float,
    on_alarm: Listener,
    on_event: Listener,
) -> Follower:
    """For a stream that starts with `first`. The parameters are those of the detector's monitor."""
    level = min(false_alarms_per_hour * step / 3600, 0.5)
    threshold = -np.log(level)
    if not detector._on_network([first]):
        swings = detector._swings()

        def significance(frame: pd.DataFrame) -> float:
            return detector._significances(swings.statistics([frame]), False)[0]

        return RotorScan(significance, swings, window, step, threshold, on_alarm)
    if detector._null is not None and detector._fitted_on_phasors:
        threshold = max(threshold, detector._null.exceeded_by(level) ** 2)
    return Watch(detector._network(), window, step, threshold, on_alarm, on_event)
