"""A record cut into pieces in which nothing switches, and the truth about what does."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.datasets._events import Event, Forcing, Outcome, Shunt
from skpmu.frame._channels import listed
from skpmu.grid import Grid


class Piece(NamedTuple):
    n_steps: int
    grid: Grid
    shunt: Shunt | None
    oscillators: Array  # the cosine and sine of each forcing at its first step; zero while off


def checked_events(
    events: Mapping[float, Grid | Event] | None, forcing: Forcing | Iterable[Forcing]
) -> tuple[Mapping[float, Grid | Event], list[Forcing]]:
    events = events or {}
    if not (
        isinstance(events, Mapping) and all(isinstance(e, Grid | Event) for e in events.values())
    ):
        raise ValueError(
            "events must map a time in seconds to a LineTrip, LoadStep, GeneratorTrip or Brake, or "
            "to the Grid that holds from then on, such as {300: grid.without_line(22, 23)}."
        )
    forcings = list(forcing) if isinstance(forcing, Iterable) else [forcing]
    if not all(isinstance(one, Forcing) for one in forcings):
        raise ValueError("forcing must be a Forcing, such as Forcing('G2', 0.7, 0.01), or a list.")
    return events, forcings


class Timeline:
    """Events and forcings, with their times moved on to whole steps of 1 / `rate`."""

    def __init__(
        self,
        grid: Grid,
        events: Mapping[float, Grid | Event],
        forcing: list[Forcing],
        n_steps: int,
        rate: float,
    ) -> None:
        self.grid, self.rate, self._n_steps, self._forcing = grid, rate, n_steps, forcing
        self._events: list[tuple[int, int, Outcome]] = []  # start, and the end of its shunt
        free = 1
        for time in sorted(events):
            start = self._step(time) if np.isfinite(time) else -1
            if not free <= start < n_steps:
                raise ValueError(
                    f"events has the time {time} s. Each must lie inside the record (0 to "
                    f"{n_steps / rate:g} s), at least one frame after the one before, and not "
                    "within a fault or a brake."
                )
            if isinstance(event := events[time], Grid):
                outcome = Outcome({"kind": "grid"}, event)
            else:
                outcome = event._apply(self.grids()[-1])
            end = self._step(start / rate + outcome.duration)
            self._events.append((start, end, outcome))
            free = max(end, start + 1)
        for one in forcing:
            choices = grid.loads if one.at == "load" else grid.machines
            if one.site not in choices:
                hint = " For a load, pass at='load'." if one.site in grid.loads else ""
                raise ValueError(f"In {one}, choose the site from {listed(choices)}.{hint}")
            if self._step(one.start) == n_steps:
                raise ValueError(
                    f"{one} starts after the record, which ends at {n_steps / rate:g} s."
                )

    def grids(self) -> list[Grid]:
        """The grid of each stretch."""
        return [self.grid, *(outcome.grid for *_, outcome in self._events)]

    def stretches(self) -> Iterator[tuple[float, float, Grid]]:
        edges = [0, *(start for start, *_ in self._events), self._n_steps]
        for (start, end), grid in zip(pairwise(edges), self.grids(), strict=True):
            yield start / self.rate, end / self.rate, grid

    def pieces(self) -> Iterator[Piece]:
        spans = [(self._step(one.start), self._step(one.end)) for one in self._forcing]
        edges = {0, self._n_steps}.union(*spans, *(event[:2] for event in self._events))
        for first, last in pairwise(sorted(edges)):
            grid = self.grids()[sum(end <= first for _, end, _ in self._events)]
            shunts = (outcome.shunt for start, end, outcome in self._events if start <= first < end)
            phasors = [
                one._phasor(first / self.rate) * (start <= first < end)
                for one, (start, end) in zip(self._forcing, spans, strict=True)
            ]
            yield Piece(
                last - first, grid, next(shunts, None), np.array(phasors, complex).view(float)
            )

    def event_table(self) -> pd.DataFrame:
        rows = [
            {"time": start / self.rate, "end": end / self.rate} | outcome.row
            for start, end, outcome in self._events
        ]
        types: dict[str, Any] = {"time": float, "end": float, "kind": None}
        types |= dict.fromkeys(["from_bus", "to_bus", "circuit", "bus"], "Int64")
        columns = {
            name: pd.Series([row.get(name, np.nan) for row in rows], dtype=kind)
            for name, kind in (types | {"machine": None}).items()
        }
        return pd.DataFrame(columns, copy=False)

    def oscillation_table(self) -> pd.DataFrame:
        rows = [
            (one.frequency, start / self.rate, end / self.rate, one.site, one.at, one.amplitude)
            for one in self._forcing
            for start, end in [map(self._step, (one.start, one.end))]
        ]
        columns = ["frequency_hz", "start", "end", "source", "at", "amplitude"]
        return pd.DataFrame(rows, columns=columns)

    def _step(self, time: float) -> int:
        """The first step at or after a time, but for rounding, or else the record's end."""
        return math.ceil(min(time * self.rate - 1e-6, self._n_steps))
