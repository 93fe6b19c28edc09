"""A planning model against records: both calibrations, as far as the records allow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering, voice
from skpmu.analysis._setting import Setting
from skpmu.calibration import ModelCalibrator, PlantCalibrator
from skpmu.calibration._parameters import estimates
from skpmu.calibration.ambient._ratios import CurrentRatios
from skpmu.calibration.ambient._records import NoAmbientData
from skpmu.calibration.plant._events import play_of
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, parse_channel
from skpmu.grid import Grid
from skpmu.grid._builds import unit_builds
from skpmu.grid._grid import system_of
from skpmu.observation import Observation, observe
from skpmu.observation._high_side import unit_pmus

_SURE = 3.0  # standard errors
_FREQUENCY_SHARE, _DAMPING = 0.01, 0.01  # by which a planned mode must be off to be wrong
_DIGITS = 4
_CONSTANT = ["unit", "model", "parameter"]


@dataclass(frozen=True, eq=False)
class Validation:
    """``modes`` has the column ``wrong``, and ``parameters`` the ``source`` of each estimate."""

    grid: Grid
    ambient: ModelCalibrator | None
    plants: Mapping[str, PlantCalibrator]
    modes: pd.DataFrame
    parameters: pd.DataFrame
    stations: Mapping[str, str]  # the user's name for each unit that has a PMU of its own
    seconds: float
    sites: list[str]
    doubts: tuple[Doubt, ...]

    @property
    def changes(self) -> pd.DataFrame:
        """The rows of ``parameters`` that the data determine."""
        return self.parameters.query("determined or suspect")

    def calibrated(self) -> Grid:
        """The planning model with the `changes` alone."""
        values = estimates(self.changes)
        return self.grid.with_parameters({k: float(f"{v:.{_DIGITS}g}") for k, v in values.items()})


def validate(
    records: list[pd.DataFrame],
    grid: Grid,
    sites: Mapping[str, str | None] | None = None,
    on_stage: Callable[[str], object] = lambda stage: None,
) -> Validation:
    """Calibrate the model on the ambient stretches, and each unit with a PMU on its events."""
    setting, system = Setting(grid, dict(sites or {})), system_of(grid).with_dynamics()
    places = {name: place for frame in records for name, place in setting.places(frame).items()}
    known = {own.site for frame in records for own in map(parse_channel, frame) if own}
    if absent := [name for name in setting.sites if name not in known]:
        raise ValueError(
            f"No record has the site {listed(absent)}. They have {listed(list(places))}."
        )
    with gathering() as doubts:
        unplaced = [
            name for name, place in places.items() if not place and name not in setting.sites
        ]
        if len(unplaced) == len(places):
            places = {}  # and `observe` says how to place them
        elif unplaced:
            statement = f"{listed(unplaced)} have no place in the grid, and are left out."
            voice(Doubt("unplaced", statement, category=DataWarning))
        on_stage("the PMUs")
        observations = [observe(frame, grid, places)[0] for frame in records]
        frames = [seen.frame for seen in observations]
        on_stage("the ambient data")
        try:
            ambient = ModelCalibrator(grid, places, progress=False).fit(frames)
            frames = list(map(CurrentRatios(*ambient._ratios).corrected, frames))
        except NoAmbientData as error:
            ambient = None
            voice(Doubt("no ambient data", str(error), category=DataWarning))
        plants, stations = {}, {}
        for unit, (station, has_event) in _units_seen(observations, grid).items():
            if station not in (unit, places[station]):
                stations[unit] = station
            if any(has_event):
                on_stage(f"the events at {unit}")
                model = PlantCalibrator(grid, unit, places, progress=False)
                try:
                    plants[unit] = model.fit(list(compress(frames, has_event)))
                except ValueError as error:
                    voice(Doubt("no play-in", str(error), category=DataWarning, site=unit))
    if ambient is None and not plants:
        reasons = " ".join(doubt.statement for doubt in doubts if doubt.kind.startswith("no "))
        raise ValueError(f"The records cannot test the model. {reasons}")
    return Validation(
        grid=grid,
        ambient=ambient,
        plants=plants,
        modes=_judged(ambient.modes_) if ambient else pd.DataFrame(),
        parameters=_best_known(ambient, plants, system.units),
        stations=stations,
        seconds=sum(len(seen.frame) * seen.dt for seen in observations),
        sites=list(dict.fromkeys(site.name for seen in observations for site in seen.sites)),
        doubts=tuple(doubts),
    )


def _units_seen(observations: list[Observation], grid: Grid) -> dict[str, tuple[str, list[bool]]]:
    """For each unit with a PMU, the site of that and whether each record holds an event of it."""
    system, found = system_of(grid), dict[str, tuple[str, list[bool]]]()
    builds = unit_builds(system)
    for k, seen in enumerate(observations):
        for pmu in unit_pmus(seen.sites, system):
            unit, site = system.units[pmu.unit], seen.sites[pmu.site].name
            _, has_event = found.setdefault(unit, (site, [False] * len(observations)))
            try:
                has_event[k] = bool(play_of(seen, system, pmu.unit, builds[pmu.unit]).onsets)
            except ValueError as error:
                voice(Doubt("no play-in", str(error), category=DataWarning, site=unit))
    return found


def _judged(modes: pd.DataFrame) -> pd.DataFrame:
    hertz = (modes["frequency_hz"] - modes["planned_frequency_hz"]).abs()
    damping = (modes["damping_ratio"] - modes["planned_damping_ratio"]).abs()
    is_off = hertz > np.maximum(
        _SURE * modes["frequency_se"], _FREQUENCY_SHARE * modes["frequency_hz"]
    )
    return modes.assign(
        wrong=is_off | (damping > np.maximum(_SURE * modes["damping_se"], _DAMPING))
    )


def _best_known(
    ambient: ModelCalibrator | None, plants: Mapping[str, PlantCalibrator], units: list[str]
) -> pd.DataFrame:
    """Each constant from the ambient data, whose estimates make the modes, unless only events
    determine it."""
    tables = [ambient.parameters_.assign(source="ambient")] if ambient else []
    table = pd.concat(
        [*tables, *(model.parameters_.assign(source="events") for model in plants.values())],
        ignore_index=True,
    )
    is_known = table["determined"] | table["suspect"]
    # An event may also show that an error which hardly moves the modes is real.
    table["suspect"] = table.groupby(_CONSTANT)["suspect"].transform("any") & is_known
    best = table.loc[(~is_known).groupby([table[key] for key in _CONSTANT], sort=False).idxmin()]
    return best.sort_values(
        "unit", key=lambda names: names.map(units.index), kind="stable"
    ).reset_index(drop=True)
