"""One row of a table in words, for every command alike."""

import numpy as np
import pandas as pd

from skpmu.analysis._recording import quantity_of
from skpmu.estimators.forced._verdict import ELSEWHERE
from skpmu.frame._channels import channel_words, joined, place
from skpmu.preprocessing._faults import _STATEMENTS
from skpmu.report._words import RecordClock, capitalised, damping, rounded

_LEAST_CHANGE = {"Hz": 0.005, "voltage": 0.001, "degrees": 0.05}  # smaller ones are not told


def size_of(oscillation: pd.Series) -> str:
    """From zero to peak, in MW and Mvar where they are known."""
    for columns, units in (
        (("mw", "mvar"), ("MW", "Mvar")),
        (("p_pu", "q_pu"), ("p.u. P", "p.u. Q")),
    ):
        sizes = zip((oscillation[f"amplitude_{column}"] for column in columns), units, strict=True)
        if words := [f"±{rounded(size)} {unit}" for size, unit in sizes if pd.notna(size)]:
            return f"{joined(words)} at {place(oscillation['largest_site'])}"
    size = rounded(2**0.5 * oscillation["rms_amplitude"])
    unit = f" {oscillation['unit']}" if pd.notna(oscillation["unit"]) else ""
    return f"±{size}{unit} in the {channel_words(oscillation['largest_channel'])}"


def source_of(oscillation: pd.Series) -> str:
    if sources := oscillation["sources"]:
        return f"source{'s' * (len(sources) > 1)} {joined(sources)}"
    unnamed = (
        "not among the monitored units" if oscillation["verdict"] == ELSEWHERE else "undecided"
    )
    lead = oscillation["look_at"]
    return f"source {unnamed}" + (f", look at {lead}" if pd.notna(lead) else "")


def oscillation_words(one: pd.Series, clock: RecordClock) -> tuple[str, str]:
    """The headline and the detail of a forced oscillation."""
    when = clock.period(one["start"], one["end"])
    detail = [f"It lasts {when}, and reaches {size_of(one)}.", one["reason"]]
    if harmonics := [f"{hertz:.2f}" for hertz in one["harmonics"]]:
        detail.append(f"It has harmonics at {joined(harmonics[:4])} Hz.")
    if one["whole_hertz"]:
        detail.append("At a whole number of hertz it may be an artefact of a PMU.")
    return f"Forced oscillation at {one['frequency_hz']:.3f} Hz: {source_of(one)}", " ".join(detail)


def switching_name(row: pd.Series, element: str) -> str:
    """What the grid's model says has switched."""
    if element == "line":
        circuit = f" circuit {row['circuit']:.0f}" * bool(row["circuit"] != 1)
        what = "closing" if row["action"] == "closed" else "trip"
        return f"{what} of line {row['from_bus']:.0f}-{row['to_bus']:.0f}{circuit}"
    what = "generator trip" if row["action"] == "tripped" else "load step"
    what = "change of generation" if (element, what) == ("generator", "load step") else what
    return f"{what} at bus {row['bus']:.0f}" if pd.notna(row["bus"]) else "event"


def event_title(event: pd.Series) -> str:
    """What an event is, as far as that is known."""
    if pd.notna(event["mw_lost"]):
        lost = f"{rounded(event['mw_lost'], 3)} MW of {event['loss']}"
        return f"loss of {lost} at {joined(event['lost_sites'], 3)}"
    if pd.notna(event["element"]):
        return switching_name(event, event["element"])
    if pd.notna(event["loss"]):
        way = "falls" if event["loss"] == "generation" else "rises"
        return f"the frequency {way}, as after a loss of {event['loss']}"
    if event["voltage_change"] < -0.05:
        depth = rounded(-100 * event["voltage_change"])
        return f"voltage dip of {depth} % at {place(event['voltage_site'])}"
    return ""


def event_words(event: pd.Series, mode: pd.Series | None, clock: RecordClock) -> tuple[str, str]:
    """The headline and the detail of an event, in which `mode` rang most."""
    when, kind = clock.moment(event["start"]), event["kind"]
    if kind == "swell":
        return _swell_words(event, clock)
    if kind == "separation":
        degrees = np.degrees(event["swing_size"])
        text = (
            f"The {channel_words(event['swing_channel'])} drifts {degrees:,.0f} degrees from "
            "others. Machines have fallen out of step, the grid has split, or that PMU has lost "
            "its clock."
        )
        return f"Loss of synchronism from {when}", text
    detail = [_changes(event), _response(event)]
    if mode is not None:
        detail.append(f"The grid rings at {mode['frequency_hz']:.3f} Hz with {damping(mode)}.")
    if pd.notna(event["element"]):
        name = switching_name(event, event["element"])
        detail.append(
            f"The grid's model names the {name} with probability {event['probability']:.2f}."
        )
    text = " ".join(filter(None, detail)) or "Many channels move at once."
    if kind == "growing":
        hertz = event["swing_hz"] if mode is None else mode["frequency_hz"]
        return f"Growing swing{f' at {hertz:.3f} Hz' * pd.notna(hertz)} from {when}", text
    return ": ".join(filter(None, [f"Disturbance at {when}", event_title(event)])), text


def swell_size(event: pd.Series) -> str:
    size, name = event["swing_size"], event["swing_channel"]
    if quantity_of(name) in ("vm", "im", "p", "q"):
        return f"±{rounded(100 * size)} % of the {channel_words(name)}"
    return f"±{rounded(1e3 * size)} mHz at {channel_words(name).partition(' at ')[2]}"


def _swell_words(event: pd.Series, clock: RecordClock) -> tuple[str, str]:
    detail = (
        f"It goes on {clock.period(event['start'], event['end'])}, and reaches "
        f"{swell_size(event)}. It is too uneven for its source to be traced: a control may be "
        "hunting, or a mode may have lost its damping."
    )
    return f"Lasting swing at about {rounded(event['swing_hz'])} Hz", detail


def _changes(event: pd.Series) -> str:
    sizes = []
    if abs(hertz := event["frequency_change_hz"]) > _LEAST_CHANGE["Hz"] and pd.isna(event["loss"]):
        sizes.append(f"the frequency {_way(hertz)} by {rounded(1e3 * abs(hertz))} mHz")
    if abs(change := event["voltage_change"]) > _LEAST_CHANGE["voltage"]:
        site = place(event["voltage_site"])
        sizes.append(f"the voltage at {site} {_way(change)} by {rounded(100 * abs(change))} %")
    if abs(degrees := event["angle_change_deg"]) > _LEAST_CHANGE["degrees"]:
        site = place(event["angle_site"])
        sizes.append(f"the angle at {site} moves by {rounded(abs(degrees))} degrees")
    if not sizes and pd.notna(name := event["flow_channel"]):
        change = event["flow_change"]
        sizes.append(f"the {channel_words(name)} {_way(change)} by {rounded(abs(change))}")
    return capitalised(joined(sizes)) + "." * bool(sizes)


def _response(event: pd.Series) -> str:
    if pd.isna(event["loss"]):
        return ""
    rate, change = event["rocof_hz_per_s"], event["frequency_change_hz"]
    is_fall = event["loss"] == "generation"
    reached = f"reaches {event['nadir_hz']:.3f} Hz"
    if pd.isna(event["nadir_hz"]):
        reached = f"is {rounded(1e3 * abs(change))} mHz {'lower' if is_fall else 'higher'}"
    parts = [
        f"{'falls' if is_fall else 'rises'} at {rounded(abs(rate))} Hz/s",
        f"{reached} after {event['nadir_after_s']:.1f} s"
        if pd.notna(event["nadir_after_s"])
        else "has not been seen to turn",
        *[f"settles at {event['settled_hz']:.3f} Hz"] * pd.notna(event["settled_hz"]),
    ]
    whose = "at the PMUs" if event["frequency_of"] == "sites" else "of the machines"
    text = f"The frequency {whose} {joined(parts)}."
    if pd.notna(response := event["mw_per_decihertz"]):
        text += f" The grid answers with {rounded(response, 3)} MW per 0.1 Hz."
    if pd.notna(inertia := event["inertia_mws"]):
        text += (
            " The machines that remain, with the first answer of their governors, act as an "
            f"inertia of about {rounded(inertia / 1e3)} GW·s."
        )
    return text


def _way(change: float) -> str:
    return "falls" if change < 0 else "rises"


def bad_data_words(faults: pd.DataFrame, clock: RecordClock) -> tuple[str, str]:
    """The headline and the detail of faults of one kind."""
    sites = joined(map(place, faults["site"].fillna("every site").unique()), 4)
    detail = [fault_words(fault, clock) for _, fault in faults.head(2).iterrows()]
    detail += [f"The data quality lists {len(faults) - 2} more."] * (len(faults) > 2)
    return f"Faulty data at {sites}: {faults['fault'].iloc[0]}", " ".join(detail)


def fault_words(fault: pd.Series, clock: RecordClock) -> str:
    """A fault of the data, and what was done about it."""
    when = clock.period(fault["start"], fault["end"])
    if (n_spans := len(fault["figures"]["spans"])) > 1:
        when = f"{n_spans} times {when}, for {rounded(fault['seconds'], 3)} s in all"
    figures = fault["figures"]
    who = joined((f"the {channel_words(name)}" for name in fault["channels"]), 4)
    who = who or ("every site" if pd.isna(fault["site"]) else place(fault["site"]))
    text = _STATEMENTS[fault["fault"]].format(who=who, when=f" {when}", **figures)
    return capitalised(text) if text.startswith(("the ", "every ", "site ")) else text
