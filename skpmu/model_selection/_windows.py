"""The windows of a record, and a row of results for each."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel
from sklearn.base import clone

from skpmu._doubts import Doubt, gathering
from skpmu._typing import Array
from skpmu.frame._channels import parse_channel
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._time import check_positive
from skpmu.model_selection._fitted import result_of


class Window(NamedTuple):
    """Some rows, and their mean rotor angles, at which a grid can be evaluated.

    `n_new` rows follow the last window's, or are a step's worth in the first. It is zero if sliding
    gains nothing, or if the window ends in a gap, so that it is not the latest seconds of a stream.
    """

    slot: int
    frame: pd.DataFrame
    angles: dict[str, float]
    n_new: int


class Row(NamedTuple):
    """What one window gave: fitted attributes by name, or the reason why it has none."""

    slot: int
    time: Any
    results: dict[str, Any]
    failure: str | None = None
    angles: dict[str, float] | None = None
    doubts: tuple[Doubt, ...] = ()


class WindowPlan(NamedTuple):
    """The window in slot k has the `size` frames from number k × `step` on."""

    size: int
    step: int

    @classmethod
    def of(cls, window: float | None, step: float, period: float, span: int) -> "WindowPlan":
        """From seconds, for a record of `span` frames. A stream's windows lie end to end."""
        n_step = max(round(check_positive(step, "step") / period), 1)
        size = n_step if window is None else round(check_positive(window, "window") / period)
        if not 0 < size <= span:
            raise ValueError(
                f"The record lasts {span * period:g} s, so it has no window of "
                f"{size * period:g} s. Choose a shorter window or step."
            )
        return cls(size, n_step)

    def first_with(self, number: Any) -> Any:
        """The first slot whose window reaches the frame of this number."""
        return np.maximum((number - self.size) // self.step + 1, 0)

    def windows(self, frame: pd.DataFrame, numbers: Array, slots: range) -> list[Window]:
        """Those in `slots` that have new rows, given each row's frame number."""
        found = np.unique(self.first_with(numbers))
        found = found[(found >= slots.start) & (found < slots.stop)]
        starts, stops = np.searchsorted(numbers, [found * self.step, found * self.step + self.size])
        angles = mean_angles(frame, starts, stops)
        n_new = np.diff(stops, prepend=stops[:1] - self.step)
        n_new *= (numbers[stops - 1] == found * self.step + self.size - 1) & (
            2 * n_new < stops - starts
        )
        return [
            Window(int(slot), frame.iloc[start:stop], own, int(n))
            for slot, start, stop, own, n in zip(found, starts, stops, angles, n_new, strict=True)
            if stop > start
        ]


def mean_angles(frame: pd.DataFrame, starts: Array, stops: Array) -> Iterator[dict[str, float]]:
    channels = {name: c for name in frame if (c := parse_channel(name)) and c.quantity == "delta"}
    angles = frame[list(channels)].to_numpy(dtype=float)
    if channels and all(channel.reference is None for channel in channels.values()):
        angles = angles - angles[:, [np.isfinite(angles).sum(axis=0).argmax()]]
    sums = np.vstack([np.zeros(len(channels)), np.nancumsum(np.exp(1j * angles), axis=0)])
    within = sums[stops] - sums[starts]
    for means in np.where(within == 0, np.nan, np.angle(within)).tolist():
        yield dict(zip(channels, means, strict=True))


def can_slide(estimator: Any) -> bool:
    """Whether `partial_fit` can keep the estimator on a window of its own."""
    is_ours = isinstance(estimator, FrameEstimator) and hasattr(estimator, "partial_fit")
    return is_ours and estimator.get_params().get("window", 0) is None


def fit_windows(
    estimator: Any, windows: list[Window], attributes: Iterable[str], seconds: float | None
) -> list[Row]:
    """A row for each of these successive windows of so many seconds; with None, they are a stream.

    An estimator that can slide is fed only the rows that the last window lacked.
    """
    rows, model, is_sliding = [], None, can_slide(estimator)
    for window in windows:
        results, failure, frame = {}, None, window.frame
        with gathering() as doubts:
            if seconds is None:
                model = estimator.partial_fit(frame)
            try:
                if seconds is not None:
                    model = _slid(model, estimator, window, seconds if is_sliding else None)
                found = {name: result_of(model, name, frame) for name in attributes}
                results = {name: value for name, value in found.items() if value is not None}
            except ValueError as error:
                failure, model = str(error), None
        # The critical eigenvalue is part of the result.
        kept = tuple(doubt for doubt in doubts if doubt.kind != "unstable")
        rows.append(Row(window.slot, frame.index[-1], results, failure, window.angles, kept))
    return rows


def _slid(last: Any, estimator: Any, window: Window, seconds: float | None) -> Any:
    """A fit of the window, from that of the `last` one if it can slide over so many seconds."""
    if seconds and window.n_new and getattr(last, "window", None):
        return last.partial_fit(window.frame.iloc[-window.n_new :])
    model = clone(estimator, safe=False)
    if seconds and window.n_new:
        return model.set_params(window=seconds).partial_fit(window.frame)
    model.fit(window.frame)
    return model


def in_parallel(jobs: Iterable[Any], n_jobs: int | None) -> Iterable[Any]:
    """The results in order, as they come if the back end can do that."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        parallel = Parallel(n_jobs=n_jobs)
    return parallel(jobs)
