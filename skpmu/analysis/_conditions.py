"""What the tables of an analysis mean for the alarms, by the rules of its findings."""

from typing import Any

import numpy as np
import pandas as pd

from skpmu.analysis._alarms import Condition
from skpmu.analysis._findings import costly_faults, is_alarming
from skpmu.analysis._modes import FASTEST_SWING
from skpmu.analysis._oscillations import is_serious
from skpmu.analysis._recording import Recording, site_of
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

EVERY_SITE = "every site"
# What ends this near to the window's end is taken to go on.
_ONGOING_SECONDS = 15.0
_LOST_SECONDS = 10.0  # without sound data, for an alarm
_LOSSES = ("dropout", "frozen", "interpolated")
_STILL_RISING = 1.3  # the factor by which an amplitude has grown in its last ten cycles
_EVENT_DETAILS = [
    *("frequency_change_hz", "voltage_change", "voltage_site", "mw_lost", "rocof_hz_per_s"),
    "nadir_hz",
]
_ELEMENT = ("kind", "from_bus", "to_bus", "circuit", "bus", "probability")


def live_channels(recording: Recording) -> list[str]:
    """Those that have had sound, moving values for most of the last half minute."""
    recent = recording.between(recording.span[1] - 2 * _ONGOING_SECONDS, np.inf)
    has_enough = recent.count() * recording.dt >= _ONGOING_SECONDS
    return recent.columns[has_enough & (recent.max() > recent.min())].tolist()


def low_damping(modes: pd.DataFrame, undamped: list[float], limit: float) -> list[Condition]:
    """Sure if the whole interval is under the limit; an estimate under it keeps the alarm up."""
    # A mode whose damping falls to nothing is reported as sustained, which must not clear it.
    conditions = [Condition(frequency, False, {}) for frequency in undamped]
    low = modes[(modes["damping_ratio"] < limit) & (modes["frequency_hz"] <= FASTEST_SWING)]
    for (_, mode), is_sure in zip(low.iterrows(), is_alarming(low, limit), strict=True):
        names = ["frequency_hz", "damping_ratio", "damping_low", "damping_high", "largest_channel"]
        details, channel = mode[names].to_dict(), mode["largest_channel"]
        conditions.append(Condition(mode["frequency_hz"], is_sure, details, mode, None, channel))
    return conditions


def forced_oscillations(oscillations: pd.DataFrame, recording: Recording) -> list[Condition]:
    """Sure if it goes on and is large enough to matter; a smaller one keeps the alarm up."""
    ongoing = oscillations[_goes_on(oscillations["end"], oscillations["frequency_hz"], recording)]
    conditions = []
    for (_, one), is_sure in zip(ongoing.iterrows(), is_serious(ongoing), strict=True):
        sources, channel = tuple(sorted(one["sources"])), one["largest_channel"]
        details = one[["frequency_hz", "verdict", "look_at", "amplitude_mw"]].to_dict()
        details |= {"source": next(iter(sources), None), "sources": sources, "channel": channel}
        # Until it levels off, one without a source may be a mode that has gone unstable.
        is_sure = is_sure and (bool(sources) or not _is_rising(one, recording))
        conditions.append(
            Condition(one["frequency_hz"], is_sure, details, one, sources or None, channel)
        )
    return conditions


def _goes_on(ends: pd.Series, hertz: pd.Series, recording: Recording) -> pd.Series:
    return recording.span[1] - ends < np.fmax(_ONGOING_SECONDS, 3 / hertz.astype(float))


def _is_rising(oscillation: pd.Series, recording: Recording) -> bool:
    hertz, end = oscillation["frequency_hz"], recording.span[1]
    third = min(5 / hertz, (end - oscillation["start"]) / 3)
    steps = recording.regular.loc[end - 3 * third :, oscillation["largest_channel"]].diff()
    turned = zero_filled(steps.to_numpy()) * np.exp(-1j * TURN * hertz * steps.index.to_numpy())
    first, middle, last = (abs(part.mean()) for part in np.array_split(turned, 3))
    return (
        bool(min(middle / first, last / middle) > _STILL_RISING**0.5) if first * middle else False
    )


def swings(events: pd.DataFrame, kind: str, recording: Recording) -> list[Condition]:
    """The "growing" swings or the "swell"s that go on."""
    own = events[(events["kind"] == kind) & events["swing_hz"].notna()]
    return [
        Condition(
            event["swing_hz"],
            kind == "growing" or event["severity"] >= 1,
            {"frequency_hz": event["swing_hz"], "channel": event["swing_channel"]},
            event,
            channel=event["swing_channel"],
        )
        for _, event in own[_goes_on(own["end"], own["swing_hz"], recording)].iterrows()
    ]


def disturbance(event: pd.Series) -> Condition:
    """An event that no model has named."""
    kind = "loss of synchronism" if event["kind"] == "separation" else "disturbance"
    details: dict[str, Any] = dict.fromkeys(_ELEMENT) | {
        "kind": kind,
        "action": None,
        "suspects": [],
    }
    return Condition("", True, details | event[_EVENT_DETAILS].to_dict(), event)


def switching(row: pd.Series) -> Condition:
    """An event that the detector has named, or a mismatch that came with no jump to see."""
    details = {name: row.get(name) for name in _ELEMENT}
    for name in ("from_bus", "to_bus", "circuit", "bus"):
        details[name] = None if pd.isna(details[name]) else int(details[name])
    suspects = row.get("suspects")
    details["suspects"] = list(map(_name, suspects)) if isinstance(suspects, list) else []
    details["action"] = row.get("action", "differs from the model")
    if details["from_bus"] is not None:
        details["kind"] = "line"
    return Condition("", True, details)


def _name(suspect: Any) -> str:
    if not isinstance(suspect, tuple):
        return str(suspect)
    return "-".join(map(str, suspect[:2] if suspect[2] == 1 else suspect[:3]))


def bad_data(quality: pd.DataFrame, recording: Recording) -> list[Condition]:
    """Each site that is losing its data now, or that has a fault which somebody must mend."""
    is_loss = quality["fault"].isin(_LOSSES)
    last = pd.Series(
        [figures["spans"][-1:] for figures in quality["figures"]], quality.index, object
    )
    lengths = last.map(lambda spans: sum(stop - start for start, stop in spans))
    is_now = quality["end"] > recording.span[1] - 1
    standing = costly_faults(quality[~is_loss], recording.duration)
    faults = pd.concat([quality[is_loss & is_now & (lengths >= _LOST_SECONDS)], standing])
    found: dict[str, Condition] = {}
    for _, fault in faults.iterrows():
        site = EVERY_SITE if pd.isna(fault["site"]) else fault["site"]
        found.setdefault(site, faulty(site, fault["fault"], fault))
    sites = set(map(site_of, recording.frame))
    if len(sites) > 1 and sites <= found.keys() and len({c.subject for c in found.values()}) == 1:
        return [faulty(EVERY_SITE, next(iter(found.values())).subject)]
    return list(found.values())


def faulty(site: str, fault: str, row: pd.Series | None = None) -> Condition:
    return Condition(site, True, {"site": site, "fault": fault}, row, fault)
