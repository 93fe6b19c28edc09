"""The disturbances of a recording: when, how large, where, and how the grid rang after each."""

from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._modes import natural_modes
from skpmu.analysis._oscillations import SAME_FREQUENCY, overlapping
from skpmu.analysis._recording import Recording, quantity_of, site_of
from skpmu.analysis._response import RESPONSE_COLUMNS
from skpmu.analysis._tables import table_of
from skpmu.estimators._raw_channels import per_unit
from skpmu.estimators.ringdown._estimator import RingdownEstimator
from skpmu.estimators.ringdown._window import after_last_switching
from skpmu.frame._channels import quantities_of
from skpmu.numerics._disturbances import UNDISTURBED, Disturbance, find_disturbances

# What the grid's model says has switched.
NAME_COLUMNS = ["element", "action", "from_bus", "to_bus", "circuit", "bus", "probability"]
EVENT_COLUMNS = [
    *("start", "end", "kind", "severity", "frequency_change_hz", "voltage_change", "voltage_site"),
    *("angle_change_deg", "angle_site", "flow_change", "flow_channel"),
    *("swing_hz", "swing_size", "swing_channel", "last_kick"),
    *NAME_COLUMNS,
    *RESPONSE_COLUMNS,
    *("ringdown_start", "ringdown_end", "no_modes_reason"),
]
# The changes that make an event of severity one, at which operators would want to be told.
_SEVERE = {"frequency_change_hz": 0.1, "voltage_change": 0.1, "angle_change_deg": 30.0}
_SEVERE_SWELL = {"vm": 0.005, "im": 0.1, "p": 0.1, "q": 0.1}  # as shares; any other is 20 mHz
_BEFORE = 2.0  # s before an event that give its reference level
_LEAST_SPAN = 10.0  # s in which its size is measured: the frequency's nadir comes within them
_SAME_EVENT = 2.0  # s
_ONSET_ERROR = 15.0  # s; a change of the steady state is timed no better
_RINGDOWN, _SHORTEST_RINGDOWN = 20.0, 5.0  # s
_SWITCHING = 2.0  # s, within which a last switching is sought by its roughness


def find_events(recording: Recording, oscillations: pd.DataFrame) -> list[dict[str, Any]]:
    """The disturbances with their sizes, as rows for `event_table`."""
    regular = recording.regular
    rows = regular.index.searchsorted(oscillations[["start", "end"]].to_numpy())
    found = find_disturbances(
        regular.to_numpy(),
        recording.dt,
        quantities_of(regular),
        list(map(site_of, regular)),
        np.c_[rows, oscillations["frequency_hz"]],
    )
    return [_row(recording, one) for one in found]


def with_names(
    events: list[dict[str, Any]],
    named: pd.DataFrame | None,
    onsets: list[float],
    recording: Recording,
) -> list[dict[str, Any]]:
    """With the switchings that the grid's model has `named`, and the `onsets` of its misfits."""
    events = list(map(dict, events))

    def near(time: float, error: float) -> dict[str, Any]:
        sudden = (one for one in events if one["kind"] not in ("swell", "separation"))
        for event in sudden:
            if abs(event["start"] - time) <= error:
                return event
        end = min(time + _LEAST_SPAN, recording.span[1])
        events.append({"start": time, "end": end, "kind": "jump"} | _sizes(recording, time, end))
        return events[-1]

    # Of several within a moment, the first is the event's name.
    for row in [] if named is None else named.to_dict("records")[::-1]:
        row["element"] = row["kind"]
        near(row["time"], _SAME_EVENT).update({name: row[name] for name in NAME_COLUMNS})
    for onset in onsets:
        near(onset, _ONSET_ERROR)
    return events


def event_table(events: list[dict[str, Any]]) -> pd.DataFrame:
    """The rows in order of time, each with its severity."""
    numbers = dict.fromkeys(["start", "end", "swing_size", *_SEVERE], float)
    table = table_of(sorted(events, key=lambda row: row["start"]), EVENT_COLUMNS, numbers)
    severity = (table[list(_SEVERE)].abs() / pd.Series(_SEVERE)).max(axis=1).fillna(0)
    swells = table[table["kind"] == "swell"]
    severe = [_SEVERE_SWELL.get(quantity_of(name), 0.02) for name in swells["swing_channel"]]
    severity[swells.index] = swells["swing_size"] / severe
    return table.assign(severity=severity).rename_axis("event")


def _row(recording: Recording, one: Disturbance) -> dict[str, Any]:
    times = recording.regular.index
    start, end = (round(float(times[row]), 6) for row in (one.start, one.stop - 1))
    row = {"start": start, "end": end, "kind": one.kind}
    if one.last_kick is not None:
        row["last_kick"] = round(float(times[one.last_kick]), 6)
    if one.channel is not None:
        channel = recording.regular.columns[one.channel]
        row |= {"swing_hz": one.hertz, "swing_size": one.size, "swing_channel": channel}
    return row if one.kind == "swell" else row | _sizes(recording, start, end)


def _sizes(recording: Recording, start: float, end: float) -> dict[str, Any]:
    rows = slice(start - _BEFORE, max(end, start + _LEAST_SPAN))
    sizes: dict = {
        "frequency_change_hz": _largest(_change(recording.frequency.loc[rows], start))[0]
    }
    if names := recording.channels("vm"):
        voltages = recording.regular.loc[rows, names]
        changes = _change(voltages, start)
        level = voltages.loc[start:].bfill().iloc[0] - changes.bfill().iloc[0]
        changes /= level.where(level > voltages.max() / 2)  # a dead bus has no relative change
        sizes["voltage_change"], name = _largest(changes)
        sizes["voltage_site"] = name and site_of(name)
    if names := recording.channels("p", "q", "im"):
        changes = _change(recording.regular.loc[rows, names], start)
        sizes["flow_change"], sizes["flow_channel"] = _largest(changes)
    # Alone, a voltage's angle shows only the frequency.
    if (names := recording.channels("delta", "va"))[1:] or recording.channels("delta"):
        changes = np.degrees(_change(recording.regular.loc[rows, names], start))
        if len(names) > 1:
            changes = changes.sub(changes.median(axis=1), axis=0) * (1 + (len(names) == 2))
        sizes["angle_change_deg"], name = _largest(changes)
        sizes["angle_site"] = name and site_of(name)
    return sizes


def _change(values: pd.DataFrame | pd.Series, start: float) -> pd.DataFrame:
    """Each column after `start`, less its level before, or else its first value."""
    table = pd.DataFrame(values)
    level = table[table.index < start].median().fillna(table.bfill().iloc[0])
    return table.loc[start:] - level


def _largest(changes: pd.DataFrame) -> tuple[float, str | None]:
    sizes = changes.abs().fillna(-1).to_numpy()
    if sizes.max(initial=-1) < 0:
        return np.nan, None
    row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
    return float(changes.iat[row, column]), str(changes.columns[column])


def fit_ringdown(
    event: pd.Series, until: float, recording: Recording, oscillations: pd.DataFrame
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The event's columns on its free response, which ends by `until`, and the modes in that."""
    is_growing = event["kind"] == "growing"
    since = np.fmax(event["start"], event["last_kick"])
    if is_growing:  # the start of the growth is lost in the noise, and its end is not linear
        since = max(event["start"], (event["start"] + event["end"] - _RINGDOWN) / 2)
    onsets = oscillations.loc[oscillations["start"] > since + _SHORTEST_RINGDOWN, "start"]
    until = min([until, since + _RINGDOWN + 2 * _SWITCHING, *(() if is_growing else onsets)])
    start = since
    if not is_growing and since <= event["start"] + _SWITCHING:
        near = recording.regular.loc[event["start"] - _BEFORE : until, recording.trusted]
        onset = int(near.index.searchsorted(event["start"] - recording.dt / 2))
        start = near.index[
            min(after_last_switching(near.to_numpy(), onset, recording.dt), len(near) - 1)
        ]
    frame = recording.between(min(start, since) - _BEFORE, until)[recording.trusted]
    frame.attrs[UNDISTURBED] = True
    try:
        with gathering():  # the table says the same
            model = RingdownEstimator(recording.stamp(start), duration=_RINGDOWN).fit(frame)
    except ValueError as error:
        return {"no_modes_reason": str(error)}, natural_modes(None)
    levels = frame.mean().abs().fillna(0).to_numpy()
    factors = per_unit(recording.trusted, levels, model.modes_["eigenvalue"].to_numpy())
    sizes = model.mode_amplitudes_ * factors
    modes = natural_modes(model).assign(
        largest_channel=[sizes[at].idxmax() for at in sizes],
        energy_share=model.modes_["energy_share"],
    )
    start, end = recording.seconds(model.start_), recording.seconds(model.end_)
    lines = overlapping(oscillations, start - _SWITCHING, end + _SHORTEST_RINGDOWN)
    forced_hz = np.concatenate([lines["frequency_hz"], *lines["harmonics"]])
    ratios = modes["frequency_hz"].to_numpy(dtype=float)[:, None] / forced_hz
    modes = modes[is_growing | (np.abs(ratios - 1) > SAME_FREQUENCY).all(axis=1)]
    reason = "No natural mode rings above the ambient noise." if modes.empty else None
    return {"ringdown_start": start, "ringdown_end": end, "no_modes_reason": reason}, modes
