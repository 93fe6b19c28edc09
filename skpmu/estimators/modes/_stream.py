"""The latest rows of a stream, and a summary of it that follows as they come and go."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering
from skpmu._typing import Array
from skpmu.estimators._raw_channels import rows_end_to_end
from skpmu.estimators.forced._separation import Separation, clocks_of, separated
from skpmu.estimators.modes._identify import (
    Identification,
    Settings,
    identify_modes,
    slow_band,
    summarised,
)
from skpmu.estimators.modes._moments import Summary
from skpmu.estimators.modes._view import channels_worth_their_gaps
from skpmu.frame._chunks import joined_index
from skpmu.frame._time import is_time
from skpmu.numerics._disturbances import UNDISTURBED
from skpmu.numerics._modal import frequency_and_damping
from skpmu.preprocessing._screen import latest_records, screened

_HELD_SECONDS = 600.0  # without a window, these are searched for oscillations and faults
_CONTEXT_SECONDS = 10.0  # before the new rows, against which those are checked
_SUSPECT_DAMPING = 0.03  # a pole with less may be an oscillation that the new rows cannot show


class Update(NamedTuple):
    """A stream and its modes. `record` has all the held rows, or is None if only new ones came."""

    stream: "ModeStream"
    found: Identification
    record: Separation | None
    doubts: list[Doubt]


@dataclass(frozen=True)
class ModeStream:
    """Each update makes a new stream, so a failure loses nothing.

    Attributes
    ----------
    frames : tuple of DataFrame
        The rows that are held, as they came.
    summary : Summary or None
    has_history : bool
        Whether the summary counts rows that are held no longer.
    drifts : ndarray of shape (n_channels,)
        What the summary's steps are taken about.
    n_left : int
        The last steps of the held rows, which begin no block of the summary yet.
    n_trusted : int
        The rows that may still be cleaned by themselves, before all are searched again.
    """

    frames: tuple[pd.DataFrame, ...] = ()
    summary: Summary | None = None
    has_history: bool = False
    drifts: Array | float = 0.0
    n_left: int = 0
    n_trusted: int = 0

    def holding(self, chunk: pd.DataFrame, follows_on: bool) -> "ModeStream":
        """With further rows, of the last record or of a new one."""
        if not (follows_on and self.frames):
            return replace(self, frames=(*self.frames, chunk.copy()), n_trusted=0)
        last = self.frames[-1]
        if is_time(last.index) or is_time(chunk.index):
            index = joined_index(last.index, chunk.index)
        else:  # numbers that start again merely follow on
            index = last.index.append(chunk.index + max(last.index[-1] + 1 - chunk.index[0], 0))
        joined = pd.concat([last, chunk], ignore_index=True).set_axis(index)
        joined.attrs = chunk.attrs
        frames = (*self.frames[:-1], joined)
        return replace(self, frames=frames, n_trusted=self.n_trusted - len(chunk))

    def updated(self, n_new: int, settings: Settings, window: float | None) -> Update:
        """With the last `n_new` rows in the summary.

        While the record is plainly ambient, only they are cleaned. The held rows are searched
        together once they have all been replaced, or if anything must be taken out of them.
        """
        frames = list(self.frames)
        held = latest_records(frames, settings.dt, window or _HELD_SECONDS)
        # `watch` vouches for the rows that it has searched, or compared with those before them.
        search = not frames[-1].attrs.get(UNDISTURBED)
        if self.n_trusted > 0:
            recent = frames[-1].iloc[-n_new - round(_CONTEXT_SECONDS / settings.dt) :]
            update = self._with([recent], held, n_new, settings, window, search, is_whole=False)
            damping = frequency_and_damping(update.found.modes.eigenvalues)[1]
            if update.stream.n_trusted and (damping > _SUSPECT_DAMPING).all():
                return update
            search = True
        return self._with(
            held if window else frames, held, n_new, settings, window, search, is_whole=True
        )

    def _with(
        self,
        frames: list[pd.DataFrame],
        held: list[pd.DataFrame],
        n_new: int,
        settings: Settings,
        window: float | None,
        search: bool,
        is_whole: bool,
    ) -> Update:
        """Clean `frames`, which end with the new rows, and add them or summarise them afresh."""
        columns, factor, summary = tuple(frames[0]), settings.factor, self.summary
        with gathering() as doubts:
            frames = screened(frames, settings.dt)
        record = separated(frames, clocks_of(frames, columns, settings.dt), columns, search)
        # Where the first block that the summary lacks begins.
        start = record.rows[-n_new - 1] - self.n_left if n_new < len(record.rows) else -factor
        slow = slow_band(record, settings, start % factor)
        drifts: Array | float = record.drifts
        is_kept = summary is not None and (
            not is_whole
            or (
                self.has_history
                and not window
                and (summary.view.used <= channels_worth_their_gaps(~np.isnan(slow.steps))).all()
            )
        )
        if summary is not None and is_kept:
            drifts = self.drifts
            new = slow.steps[max(start // factor, 0) :] + factor * (record.drifts - drifts)
            gap = np.full((int(start < 0), len(columns)), np.nan)
            summary = summary.extended(np.vstack([gap, new], dtype=np.float32))
        else:
            summary = summarised(slow.steps, settings.keep**factor)
        if summary is not None and window:
            n_steps = rows_end_to_end(clocks_of(held, columns, settings.dt))[-1][-1]
            summary = summary.latest(n_steps // factor)
        found = identify_modes(summary, record, slow, settings)

        is_late = any(doubt.kind == "delay" for doubt in doubts)
        is_plain = found.summary and not (record.oscillations or slow.is_filtered or is_late)
        n_held = sum(map(len, held))
        stream = ModeStream(
            tuple(held),
            summary if window or summary is None else summary.trimmed(),
            not window and (self.has_history or sum(map(len, self.frames)) > n_held),
            drifts,
            len(record.steps) - start % factor - factor * len(slow.steps),
            (n_held if is_whole else self.n_trusted) if is_plain else 0,
        )
        return Update(stream, found, record if is_whole else None, doubts)
