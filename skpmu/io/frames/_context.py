"""What passes between the stages of one reading."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from skpmu._typing import Array
from skpmu.io._errors import MAX_SPAN_DAYS, ReadError
from skpmu.io._meaning import Meaning
from skpmu.io._options import Options
from skpmu.io._report import QualityReport, assume
from skpmu.io.time._frame_grid import FrameGrid
from skpmu.io.time._stamps import DAY, SECOND


@dataclass
class Context:
    """What all the files and stations of one reading share."""

    options: Options
    report: QualityReport
    grid: FrameGrid | None = None
    extent: tuple[int, int] | None = None  # earliest and latest stamp
    utc_known: set[bool] = field(default_factory=set)  # one verdict for each kind of file
    used_keys: set[Any] = field(default_factory=set)
    base_kv: dict[str, float] = field(default_factory=dict)  # by bus, where the names give it

    def check_span(self, stamps: Array, dated: bool) -> None:
        """Refuse stamps that lie further apart than any one recording does."""
        if self.grid and self.grid.dated != dated:
            raise ReadError("Some files have dates and others only seconds. Read them separately.")
        ends = (int(stamps.min()), int(stamps.max()), *(self.extent or ()))
        self.extent = (min(ends), max(ends))
        if max(ends) - min(ends) > MAX_SPAN_DAYS * DAY:
            first, last = (pd.Timestamp(t) if dated else f"{t / SECOND:g} s" for t in self.extent)
            raise ReadError(
                f"The stamps run from {first} to {last}, a span over the limit of {MAX_SPAN_DAYS} "
                "days. Remove the row with the wild stamp, or read the recordings separately."
            )

    def grid_for(self, stamps: Array, rate: float, dated: bool) -> FrameGrid:
        """The grid of frames, which the first stamps settle and all later ones must fit."""
        self.grid = self.grid or FrameGrid.through(stamps, rate, dated)
        if abs(rate / self.grid.rate - 1) > 1e-4:
            raise ReadError(
                f"Stations or files have different rates, {self.grid.rate:g} and {rate:g} "
                "frames/s. Read them separately and decimate the faster."
            )
        return self.grid

    def note_zone(self, is_utc: bool) -> None:
        """Say in the report whether the stamps are UTC."""
        self.utc_known.add(is_utc)
        self.report.timezone = "UTC" if any(self.utc_known) else None
        if len(self.utc_known) > 1:
            line = "Stamps without a zone were taken as UTC, like those of the other files"
            assume(self.report, line, "timezone")


@dataclass
class Portion:
    """Values, of shape (n_frames, n_channels), at increasing frame numbers."""

    ticks: Array
    values: Array
    channels: list[Meaning]
