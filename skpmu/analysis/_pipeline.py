"""The one way from a recording to its findings. Each stage runs once, on what the last one left.

read → clean → sustained oscillations → events → ambient stretches → estimates → findings
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering
from skpmu.analysis import _findings as rules
from skpmu.analysis._ambient import (
    MINUTE,
    SHORTEST_FOR_MODES,
    Stretch,
    ambient_stretches,
    during,
    fit_stretch,
    without_bursts,
)
from skpmu.analysis._events import event_table, find_events, fit_ringdown, with_names
from skpmu.analysis._lost_damping import lost_dampings
from skpmu.analysis._machines import Machines
from skpmu.analysis._matrix import (
    MatrixFit,
    fit_hybrid,
    fit_swings,
    inertia_table,
    plant_sites,
    state_matrix_of,
)
from skpmu.analysis._modes import all_modes_table, natural_modes, shapes_by_site
from skpmu.analysis._oscillations import apart_from_growth, locate_oscillations, oscillation_table
from skpmu.analysis._planning import beside_planned, planned_modes
from skpmu.analysis._quality import cleaned
from skpmu.analysis._recording import reading_of, site_of
from skpmu.analysis._response import frequency_response
from skpmu.analysis._result import Analysis
from skpmu.analysis._rotors import Rotors, rotors_of
from skpmu.analysis._setting import Setting
from skpmu.analysis._stages import Stages
from skpmu.analysis._topology import check_topology
from skpmu.estimators.forced._separation import Separation
from skpmu.estimators.forced._terminals import PER_UNIT, RELATIVE
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._spelling import spelled
from skpmu.frame._time import check_positive, is_time
from skpmu.grid import Grid, load_grid
from skpmu.hybrid import HybridA
from skpmu.io import QualityReport, read_pmu
from skpmu.model_selection import Diagnosis, diagnose
from skpmu.numerics._disturbances import DISTURBED, UNDISTURBED

OSCILLATIONS, DISTURBANCES = "forced oscillations", "disturbances"
_MOST_RINGDOWNS = 30  # of the most severe events
_MOST_VALUES = 50e6  # which take some 4 GB
_SURE_INERTIA = 0.05  # standard error, as a share
_STRETCH_COLUMNS = ["start", "end", "duration", "without", "change", "no_modes_reason"]


def analyze(
    X: Any,
    grid: Grid | str | Path | None = None,
    *,
    sites: Mapping[str, str | None] | None = None,
    units: Sequence[str] | None = None,
    machines: pd.DataFrame | str | os.PathLike | None = None,
    base_mva: float | None = None,
    nominal_frequency: float | None = None,
    reading: QualityReport | None = None,
    on_stage: Callable[[str], object] | None = None,
) -> Analysis:
    """Find what happened in a recording, and how the grid behaves: what ``skpmu analyze`` does.

    Faulty data are set aside first. The recording is then cut into disturbances and the ambient
    stretches between them, and each gets the method that suits it. Nothing is warned of: doubts
    are kept on the result, and so is the reason for anything that the data cannot support.

    Parameters
    ----------
    X : DataFrame, path, or list of paths
        A PMU frame with a time index, or what :func:`~skpmu.io.read_pmu` reads.
    grid : Grid, str or path, optional
        The network, and perhaps its machines. With it, events are named, and the topology, the
        inertias and the modes are held against the model.
    sites : mapping, optional
        The record's own names to places in the grid, such as ``{"North": "G1"}``. None leaves a
        site out.
    units : list of str, optional
        The sites that are plants or loads, where neither their names nor the grid tell.
    machines : DataFrame or path, optional
        Classical machines without a grid: a table with ``name``, ``x'd``, and ``H`` or ``M``.
    base_mva : float, optional
        The system base, by which per-unit powers become MW. By default the grid's.
    nominal_frequency : float, optional
        In Hz, where neither a frequency channel nor the grid tells it.
    reading : QualityReport, optional
        The reader's report of X, or of the record that X is a range of. Times then count from
        that record's first frame.
    on_stage : callable, optional
        Called with the name of each stage as it starts.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from skpmu.analysis import analyze
    >>> from skpmu.datasets import Forcing, make_detailed
    >>> forcing = Forcing("G3", frequency=0.7, amplitude=0.1, start=40)
    >>> data = make_detailed("wscc9", duration=120, forcing=[forcing], random_state=0)
    >>> analyze(data.frame, base_mva=100).findings["headline"][0]
    'Forced oscillation at 0.700 Hz: source G3'
    """
    with gathering():  # the reader's report says the same
        frame, reading = _frame_and_reading(X, reading)
    check_size(frame.size)
    if nominal_frequency is not None:
        hertz = check_positive(nominal_frequency, "nominal_frequency", "Hz")
        reading = replace(reading, nominal_frequency=hertz)
    with gathering() as doubts:
        setting = Setting(
            None if grid is None else load_grid(grid),
            dict(sites or {}),
            [units] if isinstance(units, str) else units,
            None if base_mva is None else check_positive(base_mva, "base_mva", "MVA"),
        )
        setting.check(frame)
        run = Pipeline(setting.chosen(frame), reading, setting, Stages(on_stage))
        run.read_machines(machines)
        run.find_oscillations()
        run.find_events()
        run.check_topology()
        run.fit_stretches()
        run.fit_machines()
        run.fit_events()
        return run.result(doubts)


def check_size(n_values: float) -> None:
    if n_values > _MOST_VALUES:
        raise ValueError(
            f"About {n_values / 1e6:,.0f} million values are more than one analysis can hold "
            f"({_MOST_VALUES / 1e6:g} million). Take a shorter range, or use skpmu scan ARCHIVE "
            "--out DIR."
        )


def _frame_and_reading(X: Any, reading: QualityReport | None) -> tuple[pd.DataFrame, QualityReport]:
    paths = X if isinstance(X, list | tuple) else [X]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return read_pmu(X, return_report=True)
    frame = as_pandas(X)
    if not isinstance(frame, pd.DataFrame) or not is_time(frame.index) or len(frame) < 2:
        raise ValueError(
            "X must be one PMU frame, with rows indexed by seconds or dates, or files to read. "
            "read_pmu makes such a frame of any table."
        )
    if (frame := frame.select_dtypes("number").rename(columns=str)).empty:
        raise ValueError("X has no column of numbers.")
    zone = getattr(frame.index, "tz", None)
    if zone is not None:
        frame = frame.tz_convert(None)
    elif frame.index.dtype.kind == "m":
        frame = frame.set_axis(frame.index.total_seconds())
    return frame, reading or replace(reading_of(frame), timezone=zone and "UTC")


class Pipeline:
    """The stages in their order. Each leaves its results for the later ones."""

    def __init__(
        self, frame: pd.DataFrame, reading: QualityReport, setting: Setting, stages: Stages
    ) -> None:
        self.setting, self.stages = setting, stages
        stages.start("data quality")
        self.recording, self.quality = cleaned(frame, reading, setting)
        self.terminals = setting.terminals(self.recording.frame)
        self.separation: Separation | None = None  # the record without its oscillations
        self.rotors: Rotors | None = None
        self.inertia: pd.DataFrame | None = None
        self.topology: dict[str, Any] = {}
        self.calm: Stretch | None = None  # what the matrix and the inertias are fitted on
        self.swings = self.matrix = MatrixFit()

    def read_machines(self, table: Any) -> None:
        grid, placed = self.setting.grid, self.setting.in_places(self.recording.frame)
        self.hertz = grid.frequency if grid else self.recording.reading.nominal_frequency
        self.machines = Machines.of_grid(grid) if grid else None
        if table is not None:
            source = table if isinstance(table, pd.DataFrame) else Path(table)
            names = list(dict.fromkeys(map(site_of, placed)))
            self.machines = Machines.read(source, names, self.hertz, self.setting.mva)
            if (base_kv := self.machines.base_kv) is not None:
                frame, told = self.recording.frame, base_kv.rename(self.setting.name_of).to_dict()
                frame.attrs["base_kv"] = frame.attrs.get("base_kv", {}) | told
                self.terminals = self.setting.terminals(frame)
        self.rotors = rotors_of(placed, self.machines, table is not None and grid is None)

    def find_oscillations(self, seconds: float = np.inf) -> None:
        """In the last so many seconds."""
        recording, self.locator, self.separation = self.recording, None, None
        if recording.duration >= SHORTEST_FOR_MODES:
            frame = recording.between(recording.span[1] - seconds, np.inf)
            arguments = frame, self.terminals[0], self.setting.mva
            found = self.stages.run(OSCILLATIONS, locate_oscillations, *arguments)
            self.locator, self.separation = found or (None, None)
        self.oscillations = oscillation_table(self.locator, recording)

    def find_events(self) -> None:
        rows = self.stages.run(DISTURBANCES, find_events, self.recording, self.oscillations) or []
        self.events, self.ringdowns = event_table(rows), dict[int, pd.DataFrame]()
        self.oscillations = apart_from_growth(self.oscillations, self.events)

    def check_topology(self) -> None:
        """The grid's model also names the events, and may add some."""
        if (grid := self.setting.grid) is None:
            return
        recording, states = self.recording, self.rotors and self.rotors.states.copy(deep=False)
        if states is not None and DISTURBANCES not in self.stages.failures:
            spans = self.events[["start", "end"]].to_numpy()
            states.attrs[DISTURBED] = tuple(tuple(map(recording.stamp, span)) for span in spans)
        arguments = grid, self.setting, states, recording
        if topology := self.stages.run("topology", check_topology, *arguments):
            rows = self.events.to_dict("records")
            rows = with_names(rows, topology["events"], topology["onsets"], recording)
            self.topology, self.events = topology, event_table(rows)

    def fit_events(self, n_ringdowns: int = _MOST_RINGDOWNS) -> None:
        """The frequency response and the ringdown of each sudden event."""
        recording, run, events = self.recording, self.stages.run, self.events
        sudden = events[~events["kind"].isin(["swell", "separation"])]
        starts, rows = [-np.inf, *sudden["start"], np.inf], events.to_dict("records")
        severest = sudden["severity"].nlargest(n_ringdowns).index
        known = recording, self.setting, self.terminals, self._sure_inertias()
        for at, (number, event) in enumerate(sudden.iterrows()):
            span = starts[at] + SHORTEST_FOR_MODES, starts[at + 2] - recording.dt
            if event["kind"] != "growing" and event["element"] != "line":
                response = run("frequency response", frequency_response, event, span, *known)
                rows[number] |= response or {}
            arguments = event, span[1], recording, self.oscillations
            if number in severest and (fit := run("ringdowns", fit_ringdown, *arguments)):
                columns, self.ringdowns[number] = fit
                rows[number] |= columns
        self.events = event_table(rows)

    def _sure_inertias(self) -> dict[str, float]:
        if self.inertia is None or (self.setting.mva is None and self.terminals[1] != PER_UNIT):
            return {}
        sure = self.inertia[self.inertia["M_se"] < _SURE_INERTIA * self.inertia["M"]]
        return dict(zip(sure["site"], sure["M"] * (self.setting.mva or 1.0), strict=True))

    def fit_stretches(
        self, since: float = -np.inf, span: tuple[float, float] | None = None
    ) -> None:
        """Those within a `span` that last beyond `since`."""
        tables = self.events, self.oscillations
        lost = self.stages.run(
            "modes", lost_dampings, self.recording, *tables, self.separation, span
        )
        self.stretches, self.events, self.oscillations = lost or ([], *tables)
        fitted = list(self.stretches)
        for stretch in ambient_stretches(self.recording, self.events, span):
            if stretch.end <= since or any(stretch.start <= s.start < stretch.end for s in fitted):
                continue
            arguments = stretch, self.recording, self.oscillations, self.separation
            self.stretches += self.stages.run("modes", fit_stretch, *arguments) or [stretch]
        self.stretches.sort(key=lambda stretch: -stretch.duration)
        self.separation = None  # as large as the record

    def fit_machines(self) -> None:
        """The state matrix and the inertias, from the longest ambient stretch."""
        recording, setting, run = self.recording, self.setting, self.stages.run
        self.calm = calm = next(
            (without_bursts(first, self.oscillations, recording) for first in self.stretches), None
        )
        if calm is None or round(calm.duration) < MINUTE:
            seconds = calm.duration if calm else min(recording.duration, SHORTEST_FOR_MODES)
            self.swings = self.matrix = MatrixFit().doubted(
                "too short",
                f"The record is too short: it has no more than {seconds:.1f} s of ambient data at "
                "one operating point, and a state matrix needs a minute at the very least.",
            )
            return
        recording.release()
        frame = recording.of_rows(calm.rows(recording))
        frame.attrs[UNDISTURBED] = True
        lines = during(calm, self.oscillations).query("not negligible")["frequency_hz"].tolist()
        rotors = self.rotors and self.rotors.during(frame.index)
        swings = run("state matrix", fit_swings, rotors, self.machines, lines)
        self.swings = self.matrix = swings or MatrixFit().doubted("failed", "Its fit failed.")
        if not (plants := plant_sites(frame, setting, self.machines)):
            return
        if setting.grid is not None and not self.swings.is_sound:
            self._prefer(run("state matrix", fit_hybrid, frame, setting, plants), calm)
        arguments = self.matrix.model, frame, setting, plants, self.hertz
        self.inertia = run("inertias", inertia_table, *arguments)

    def _prefer(self, hybrid: MatrixFit | None, calm: Stretch) -> None:
        if hybrid is None or (hybrid.model is None and self.swings.model is not None):
            return
        if hybrid.model is None:
            doubts = [doubt for doubt in self.swings.doubts if doubt.kind != "no rotors"]
            hybrid = replace(hybrid, doubts=(*doubts, *hybrid.doubts))
        if hybrid.model is not None and self._is_changed_by(calm.end):
            statement = "Do not rely on it: its network is that of a grid that does not fit."
            hybrid = hybrid.doubted("wrong network", statement)
        self.matrix = hybrid

    def _is_changed_by(self, time: float) -> bool:
        topology = self.topology
        return bool(topology and topology["changed"] and time > min(topology["onsets"], default=0))

    def result(self, doubts: list[Doubt]) -> Analysis:
        recording, matrix, topology = self.recording, self.matrix, self.topology
        if self._is_changed_by(np.inf) and topology["evidence"] == "swings" and matrix.is_misfit:
            topology["caveat"] = (
                "Do not rely on this verdict: it rests on the swing equations, which do not fit "
                "this record with any network."
            )
        if self.rotors and self.rotors.derivation and not isinstance(matrix.model, HybridA):
            doubts.insert(0, Doubt("derived rotors", self.rotors.derivation))
        has_size = not self.oscillations["negligible"].all() or self.events["loss"].notna().any()
        if has_size and self.terminals[0] and self.terminals[1] == RELATIVE:
            statement = "No power is given in MW, since the phasors' units leave its scale open."
            remedy = (
                "State them in the columns' names, as in vm_North [kV LL] or [kV LN] and im_North "
                f"[A], or give {spelled(grid=...)}."
            )
            doubts.append(Doubt("no megawatts", statement, remedy))
        model, modes, stretches = self._modes()
        leading = modes[(modes["data"] == "ambient") & (modes["part"] == 0)]
        is_growing = modes["part"].isin(self.events.index[self.events["kind"] == "growing"])
        facts = [
            *rules.of_oscillations(self.oscillations),
            *rules.of_events(self.events),
            *rules.of_topology(topology),
            *rules.of_damping(modes[~(is_growing & (modes["data"] == "ringdown"))]),
            *rules.of_changes(stretches),
            *rules.of_quality(self.quality, np.ptp(recording.span)),
            *rules.of_inertia(self.inertia),
            *rules.of_planning(leading),
        ]
        diagnosis = self._diagnosis()
        facts += rules.of_the_rest(facts, leading, bool(self.stages.failures))
        energy = self.locator.energy_ if self.locator else pd.DataFrame(columns=["oscillation"])
        return Analysis(
            facts=rules.ranked(facts),
            all_modes=modes,
            mode_shapes=shapes_by_site(model, leading, recording, self.setting),
            events=self.events,
            oscillations=self.oscillations,
            energy=energy[energy["oscillation"].isin(self.oscillations.index)],
            quality=self.quality,
            stretches=stretches,
            searched={
                "channels": [name for name in recording.frame if name not in recording.idle],
                "idle_channels": recording.idle,
                "distrusted_sites": recording.distrusted,
                "seconds": recording.duration,
                "band_hz": self.locator and self.locator.band_,
                "ambient_seconds": sum(s.duration for s in self.stretches if s.model is not None),
                "power_unit": self.terminals[1],
                "base_mva": self.setting.mva,
            },
            inertia=self.inertia,
            state_matrix=state_matrix_of(matrix),
            no_state_matrix_reason=None if matrix.model else " ".join(map(str, matrix.doubts)),
            topology=topology or None,
            diagnosis=diagnosis,
            model=model,
            frame=recording.frame,
            reading=recording.reading,
            doubts=tuple(doubts),
            failures=self.stages.failures,
        )

    def _modes(self) -> tuple[Any, pd.DataFrame, pd.DataFrame]:
        """The leading fit, every mode, and the stretches. A sound matrix gives sharper modes."""
        stretches, matrix = list(self.stretches), self.matrix
        is_sharper = matrix.is_sound and not getattr(matrix.model, "unmeasured_", None)
        if self.calm and matrix.model is not None and (is_sharper or stretches[0].modes.empty):
            modes = natural_modes(matrix.model).assign(forced=False)
            stretches[0] = replace(self.calm, model=matrix.model, modes=modes, no_modes_reason=None)
        rows = [[getattr(stretch, name) for name in _STRETCH_COLUMNS] for stretch in stretches]
        table = pd.DataFrame(rows, columns=_STRETCH_COLUMNS).rename_axis("stretch")
        table["estimator"] = [s.model and type(s.model).__name__ for s in stretches]
        # The planning model describes the grid only until something switches.
        planned = self.stages.run("planned modes", planned_modes, self.setting.grid)
        first_switch = self.events.loc[self.events["element"].notna(), "start"].min()
        parts = [
            ("ambient", at, s.start, s.end, beside_planned(s.modes, planned if holds else None))
            for at, s in enumerate(stretches)
            for holds in [not (self._is_changed_by(s.end) or s.end > first_switch)]
        ]
        parts += [
            ("ringdown", at, self.events.at[at, "start"], self.events.at[at, "end"], modes)
            for at, modes in self.ringdowns.items()
        ]
        return (
            stretches[0].model if stretches else None,
            all_modes_table(parts, self.setting),
            table,
        )

    def _diagnosis(self) -> Diagnosis | None:
        """The checks of the range, from its own findings, and those of the swing model."""
        recording = self.recording
        fitted = None if isinstance(self.matrix.model, HybridA) else self.swings.diagnosis
        is_unchecked = {OSCILLATIONS, DISTURBANCES} & self.stages.failures.keys()
        if is_unchecked or (recording.duration < SHORTEST_FOR_MODES and self.events.empty):
            return None
        own = diagnose(
            None,
            recording.frame[recording.trusted[:1]],
            disturbances=list(map(recording.stamp, self.events["start"])),
            oscillations=[
                *self.oscillations.query("not negligible")["frequency_hz"],
                *self.events["swing_hz"].dropna(),
            ],
        )
        if not own.ok and own.checks["checked"].all():
            own = replace(own, advice="Each part of the record was given the method that suits it.")
        if fitted is None:
            return own
        failed = own.checks[~own.checks["passed"]]
        checks = pd.concat([fitted.checks.drop(failed.index), failed]).loc[fitted.checks.index]
        advised = own if fitted.ok and not own.ok else fitted
        return replace(advised, checks=checks, disturbances=own.disturbances)
