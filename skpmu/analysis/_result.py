"""What an analysis found, as plain tables."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from importlib import import_module
from typing import Any

import pandas as pd

from skpmu._doubts import Doubt
from skpmu._released import current, versioned
from skpmu.analysis._recording import Recording
from skpmu.io import QualityReport
from skpmu.model_selection import Diagnosis


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of :func:`skpmu.analyze`. Print it, or let a notebook show its page.

    Times are seconds from the first frame, ``reading.start``, and damping ratios are fractions.

    Attributes
    ----------
    findings : DataFrame
        The most serious first: ``kind``, ``level`` ("alert", "warning" or "info"), ``headline``,
        ``detail``, and where they apply ``start``, ``end``, ``site`` and ``frequency_hz``.
    modes : DataFrame
        The modes of the longest ambient stretch, with 95 % intervals.
    all_modes : DataFrame
        Those of every stretch and ringdown. ``data`` is "ambient" or "ringdown", and ``part`` a
        row of `stretches` or of `events`.
    mode_shapes : DataFrame
        The complex amplitude of each site (rows) in each of `modes`; the largest is one.
    events : DataFrame
        Each disturbance with its time, kind and size, and its frequency response.
    oscillations, energy : DataFrame
        Each sustained oscillation with its source, and the flow of its energy at each site.
    quality : DataFrame
        Each fault of the data: ``site``, ``fault``, ``start``, ``end`` and what was done.
    stretches : DataFrame
        The ambient stretches, the longest first.
    searched : dict
        The ``channels`` and the ``seconds`` of data that were searched, the ``band_hz`` of
        sustained oscillations, and the ``ambient_seconds`` whose damping was judged.
    inertia : DataFrame or None
    state_matrix, topology : dict or None
        As under these keys of :meth:`to_dict`.
    diagnosis : Diagnosis or None
    model : estimator or None
        The fit that `modes` come from.
    frame : DataFrame
        The data, with their faults corrected or left out.
    reading : QualityReport
    doubts : tuple
        What the fits had reason to doubt; ``str`` words each.
    failures : dict of str to str
        The reason for each stage that gave no result.
    """

    facts: pd.DataFrame
    all_modes: pd.DataFrame
    mode_shapes: pd.DataFrame
    events: pd.DataFrame
    oscillations: pd.DataFrame
    energy: pd.DataFrame
    quality: pd.DataFrame
    stretches: pd.DataFrame
    searched: dict[str, Any]
    inertia: pd.DataFrame | None
    state_matrix: dict[str, Any] | None
    no_state_matrix_reason: str | None
    topology: dict[str, Any] | None
    diagnosis: Diagnosis | None
    model: Any
    frame: pd.DataFrame
    reading: QualityReport
    doubts: tuple[Doubt, ...]
    failures: dict[str, str]

    @cached_property
    def findings(self) -> pd.DataFrame:
        return _from_report("_findings", "findings_table")(self)

    @property
    def modes(self) -> pd.DataFrame:
        return self.modes_of("ambient", 0)

    def modes_of(self, data: str, part: int) -> pd.DataFrame:
        """The modes of one "ambient" stretch, or of the "ringdown" after one event."""
        own = self.all_modes[(self.all_modes["data"] == data) & (self.all_modes["part"] == part)]
        return own.drop(columns=["data", "part", "start", "end", "mode"])

    @cached_property
    def recording(self) -> Recording:
        idle, distrusted = self.searched["idle_channels"], self.searched["distrusted_sites"]
        return Recording(self.frame, self.reading, idle, distrusted)

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain values: the JSON of ``skpmu analyze``."""
        return _from_report("_json", "as_dict")(self)

    def to_html(self) -> str:
        """The report as one page with its plots, which needs no other file."""
        return _from_report("_html", "as_html")(self)

    def __repr__(self) -> str:
        return _from_report("_sections", "as_summary")(self)

    def _repr_html_(self) -> str:
        return _from_report("_html", "as_inline_frame")(self)

    def __getstate__(self) -> dict[str, Any]:
        return versioned({field.name: getattr(self, field.name) for field in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(current(self, state))


def _from_report(module: str, name: str) -> Callable[[Analysis], Any]:
    """The words and pages stand above this package, and are loaded only when they are asked for."""
    return getattr(import_module(f"skpmu.report.{module}"), name)
