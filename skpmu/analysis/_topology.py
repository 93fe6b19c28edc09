"""Whether the user's grid fits the recording."""

from typing import Any

import pandas as pd

from skpmu._doubts import Doubt, gathering, voice
from skpmu.analysis._recording import Recording
from skpmu.analysis._setting import Setting
from skpmu.detection import TopologyChangeDetector
from skpmu.detection._location import UnusableRecordError
from skpmu.detection.events._watch import EVENT_COLUMNS
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed, sites_of
from skpmu.frame._spelling import spelled
from skpmu.grid import Grid, Line
from skpmu.grid._network import line_name

FALSE_ALARM_RATE = 0.01
_WINDOW, _STEP = 60.0, 30.0  # s
_MOST_VERDICTS = 12  # on the steady state of phasors, besides one after each jump
_MOST_SUSPECTS = 3
_SEEN = 0.5  # chance of an alarm, from which an outage counts as visible
_NO_VERDICT: dict[str, Any] = {
    **dict.fromkeys(("grid", "reason", "changed", "p_value")),
    "onsets": (),
    **dict.fromkeys(("lines", "machines", "caveat", "evidence", "events")),
}


def check_topology(
    grid: Grid, setting: Setting, states: pd.DataFrame | None, recording: Recording
) -> dict[str, Any]:
    """Judge the recording's phasors or, if they cannot be, its rotor `states`.

    ``changed`` speaks of lines alone, and ``lines`` and ``machines`` rank the suspects. Phasors
    also give ``events``, the rows of ``locate_events``. Without a verdict there is a ``reason``.
    """
    result = _NO_VERDICT | {"grid": grid.name}
    try:
        sites = placed_sites(setting, recording.frame)
        return result | _by_network(grid, sites, recording) | {"evidence": "network"}
    except ValueError as error:
        if states is None:
            return result | {"reason": str(error)}
        if sites_of(recording.frame.columns, "va"):
            statement = "The topology was judged by the rotors' swings, not by the phasors."
            voice(Doubt("topology by swings", f"{statement} {error}", category=DataWarning))
    return result | _by_swings(grid, states, recording) | {"evidence": "swings"}


def placed_sites(setting: Setting, frame: pd.DataFrame) -> dict[str, str | None]:
    """The places for a detector. At least one voltage must have one."""
    places = setting.places(frame)
    if unplaced := [name for name, place in places.items() if place is None]:
        remedy = f"Give each a place, G1, B5 or 5-6, as in {spelled(sites={unplaced[0]: 'B5'})}."
        if not any(places[name] for name in sites_of(frame.columns, "va")):
            raise ValueError(f"None of {listed(unplaced)} has a place in the grid. {remedy}")
        statement = f"{listed(unplaced)} has no place in the grid, and does not test its topology."
        voice(Doubt("unplaced sites", statement, remedy, DataWarning))
    return places


def _by_network(grid: Grid, sites: dict[str, str | None], recording: Recording) -> dict[str, Any]:
    frame = recording.frame
    detector = TopologyChangeDetector(grid, FALSE_ALARM_RATE, sites=sites, evidence="network")
    step = max(_STEP, recording.duration / _MOST_VERDICTS)
    alarms, events = _followed(detector, recording, step)
    # A change that came with no jump is timed by the verdicts alone.
    if step > _STEP and not alarms["onset"].isin([frame.index[0], *events["time"]]).all():
        alarms, events = _followed(detector, recording, _STEP)
    events["time"] = [recording.seconds(time) for time in events["time"]]
    with gathering():  # the monitor has given them, and knew of each trip
        p_value = min([float(detector.p_values([frame])[0]), *alarms["p_value"]])
        lines, machines = _suspects(detector, frame)
        chances = detector.detectability(frame)
    result = {"p_value": p_value, "events": events}
    if p_value >= FALSE_ALARM_RATE:
        unseen = chances.loc[chances["detection_probability"] < _SEEN, list(Line._fields)]
        names = [line_name(Line(*line)) for line in unseen.to_numpy().tolist()]
        if len(names) == len(chances) > 0:
            reason = "These PMUs would miss the outage of any line."
            return result | {"p_value": None, "reason": reason}
        caveat = f"These PMUs may miss {len(names)} of {len(chances)} outages: {listed(names)}."
        return result | {"changed": False, "caveat": caveat if names else None}
    # A jump names its line better than the steady state can, and there may have been several.
    if len(alarms) > 1 or (len(alarms) and (events["kind"] == "line").any()):
        lines = alarms[[*Line._fields, "probability"]].astype(dict.fromkeys(Line._fields, int))
        machines = pd.DataFrame({"machine": alarms["machines"].iloc[0], "change": float("nan")})
    onsets = [recording.seconds(onset) for onset in alarms["onset"]]
    inside = tuple(onset for onset in onsets if onset > recording.span[0] + 1e-3)
    return result | {"changed": True, "onsets": inside, "lines": lines, "machines": machines}


def _followed(
    detector: TopologyChangeDetector, recording: Recording, step: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The alarms of lines, and the events."""
    per_hour, found = FALSE_ALARM_RATE * 3600 / max(recording.duration, _STEP), list[pd.Series]()
    alarms = detector.monitor(
        recording.frame,
        window=_WINDOW,
        step=step,
        false_alarms_per_hour=per_hour,
        on_event=found.append,
    )
    return alarms.query("kind == 'line'"), pd.DataFrame(
        found, columns=EVENT_COLUMNS
    ).infer_objects()


def _by_swings(grid: Grid, states: pd.DataFrame, recording: Recording) -> dict[str, Any]:
    """Judge the whole range, and scan it for a change that holds in only a part."""
    if not grid.has_dynamics:
        return {"reason": "Rotor swings need the grid's machine data, as a dyr file has them."}
    detector = TopologyChangeDetector(grid, FALSE_ALARM_RATE, evidence="swings")
    try:
        p_value = float(detector.p_values([states])[0])
    except UnusableRecordError as error:
        return {"reason": str(error)}
    onsets, changed_part = [], states
    if recording.duration >= 2 * _WINDOW:
        per_hour = FALSE_ALARM_RATE * 3600 / recording.duration
        alarms = detector.monitor(
            states, window=_WINDOW, step=_STEP, false_alarms_per_hour=per_hour
        )
        onsets = [recording.seconds(onset) for onset in alarms["onset"]]
        if onsets:
            onset, cleared = alarms["onset"].iloc[0], alarms["cleared"].iloc[0]
            changed_part = states.loc[onset : None if pd.isna(cleared) else cleared]
    if p_value >= FALSE_ALARM_RATE and not onsets:
        return {"changed": False, "p_value": p_value}
    try:
        suspects = _suspects(detector, changed_part)
    except UnusableRecordError:  # the change came too late in the record to be judged alone
        suspects = _suspects(detector, states)
    inside = tuple(onset for onset in onsets if onset > recording.span[0] + _STEP / 2)
    ranked = dict(zip(("lines", "machines"), suspects, strict=True))
    return {"changed": True, "p_value": p_value, "onsets": inside} | ranked


def _suspects(
    detector: TopologyChangeDetector, states: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    lines, machines = detector.locate(states), detector.locate_machines(states)
    return lines.head(_MOST_SUSPECTS), machines.head(_MOST_SUSPECTS)
