"""The findings of an analysis in words: what, when, how large, where, and how sure."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from skpmu.analysis import Analysis
from skpmu.analysis._findings import POOR_DAMPING, is_quiet
from skpmu.analysis._modes import FASTEST_SWING
from skpmu.analysis._oscillations import SAME_FREQUENCY
from skpmu.frame._channels import QUANTITY_WORDS, channel_words, joined
from skpmu.report._wording import bad_data_words, event_words, oscillation_words, size_of
from skpmu.report._words import RecordClock, counted, damping, length, rounded

Words = tuple[str, str]
_CRITERION = f"{100 * POOR_DAMPING:g} %"


def clock_of(analysis: Analysis) -> RecordClock:
    return RecordClock(analysis.reading.start, analysis.recording.span)


def findings_table(analysis: Analysis) -> pd.DataFrame:
    """The facts with their headlines and details."""
    facts = analysis.facts
    words = [_WORDERS[fact.kind](analysis, fact) for fact in facts.itertuples()]
    table = facts.join(pd.DataFrame(words, facts.index, ["headline", "detail"]))
    return table[["kind", "level", "headline", "detail", "start", "end", "site", "frequency_hz"]]


def dominant_mode(analysis: Analysis, event: int) -> pd.Series | None:
    """The mode that rang most after an event."""
    modes = analysis.modes_of("ringdown", event)
    return modes.loc[modes["energy_share"].astype(float).idxmax()] if len(modes) else None


def stretch_period(analysis: Analysis, number: int) -> str:
    clock, stretch = clock_of(analysis), analysis.stretches.loc[number]
    cuts = joined(" to ".join(clock.moment(t, 0) for t in span) for span in stretch["without"])
    return clock.period(stretch["start"], stretch["end"]) + f", but for {cuts}" * bool(cuts)


def no_modes_reason(analysis: Analysis) -> str | None:
    if len(analysis.modes):
        return None
    if len(analysis.stretches):
        reason = analysis.stretches["no_modes_reason"].iloc[0]
        return reason if pd.notna(reason) else "No mode was found."
    if analysis.events.empty:
        return (
            f"The record is too short for modes: it has {analysis.searched['seconds']:.1f} s of "
            "data. They need a minute, and their damping several."
        )
    return "No ambient stretch between the disturbances is long enough for modes."


def what_was_searched(analysis: Analysis) -> str:
    """The channels, the band, and what the frame rate cannot show."""
    searched, rate = analysis.searched, analysis.reading.rate
    channels = pd.Series(
        [channel_words(name).partition(" at ")[0] for name in searched["channels"]]
    )
    kinds = [kind for kind in QUANTITY_WORDS.values() if (channels == kind).any()]
    of_kinds = f" ({joined(kinds)})" * bool(kinds)
    text = f"The search covered {length(searched['seconds'])} of "
    text += counted(len(channels), "channel") + of_kinds
    if (band := searched["band_hz"]) is None:
        text += ", but not for sustained oscillations."
    else:
        text += f", from {rounded(band[0])} to {rounded(band[1])} Hz."
    text += (
        f" At {rate:g} frames/s an oscillation above {rate / 2:g} Hz shows at a false frequency, "
        "or not at all."
    )
    if left_out := analysis.reading.unrecognised_columns:
        text += f" Not read, and so not searched: {joined(map(str, left_out), 3)}."
    return text


def _forced(analysis: Analysis, fact: Any) -> Words:
    return oscillation_words(analysis.oscillations.loc[fact.rows[0]], clock_of(analysis))


def _small(analysis: Analysis, fact: Any) -> Words:
    small = analysis.oscillations.loc[fact.rows]
    hertz = joined(f"{hertz:.2f}" for hertz in small["frequency_hz"].head(4))
    text = f"The largest reaches {size_of(small.iloc[0])}."
    if small["whole_hertz"].any():
        text += " One at a whole number of hertz is likely an artefact of the PMU."
    return f"{counted(len(small), 'small sustained oscillation')}, at {hertz} Hz", text


def _event(analysis: Analysis, fact: Any) -> Words:
    (number,) = fact.rows
    mode = dominant_mode(analysis, number)
    return event_words(analysis.events.loc[number], mode, clock_of(analysis))


def _topology(analysis: Analysis, fact: Any) -> Words:
    result = analysis.topology or {}
    since = f" from {clock_of(analysis).moment(fact.start, 0)} on" if pd.notna(fact.start) else ""
    detail = "No single line explains it."
    if result["lines"] is not None and len(result["lines"]):
        line = result["lines"].iloc[0]
        circuit = f", circuit {line['circuit']:.0f}" * bool(line["circuit"] != 1)
        detail = (
            f"If one line has switched, the likeliest is {line['from_bus']:.0f}-"
            f"{line['to_bus']:.0f}{circuit}, with probability {line['probability']:.2f}."
        )
    headline = f"The grid {result['grid']} does not fit the record{since}"
    return headline, f"{detail} {result['caveat'] or ''}".rstrip()


def _seen_in(analysis: Analysis, mode: pd.Series) -> str:
    if mode["data"] == "ringdown":
        return f"in the ringdown after {clock_of(analysis).moment(mode['start'])}"
    return f"in ambient data {stretch_period(analysis, mode['part'])}"


def _damping(analysis: Analysis, fact: Any) -> Words:
    modes, is_sure = analysis.all_modes.loc[fact.rows], fact.kind == "poor damping"
    mode, hertz = modes.iloc[0], fact.frequency_hz
    largest = channel_words(mode["largest_channel"], mode["site"])
    detail = f"It has {damping(mode)} {_seen_in(analysis, mode)}, and is largest in the {largest}."
    if mode["forced"]:
        detail += " A forced oscillation lies on it, whose unevenness can pass for poor damping."
    elif not is_sure:
        detail += f" The interval reaches above {_CRITERION}; a longer record would settle it."
    elif mode["damping_low"] <= 0:
        detail += " With no damping to be sure of, it may also be a forced oscillation."
    if hertz > FASTEST_SWING:
        detail += " It is too fast for the rotors: look to a control or to the instrument."
    others = modes.loc[(modes["frequency_hz"] / hertz - 1).abs() > SAME_FREQUENCY, "frequency_hz"]
    if words := sorted({f"{other:.2f}" for other in others}):
        detail += f" Others may be under {_CRITERION} too, at {joined(words, 4)} Hz."
    return f"{'Poorly' if is_sure else 'Possibly poorly'} damped mode at {hertz:.3f} Hz", detail


def _change(analysis: Analysis, fact: Any) -> Words:
    change = analysis.stretches.at[fact.rows[0], "change"]
    before, after = 100 * change["before"], 100 * change["after"]
    headline = (
        f"The damping at {fact.frequency_hz:.2f} Hz {'falls' if after < before else 'rises'} from "
        f"{before:.1f} to {after:.1f} % at about {clock_of(analysis).moment(fact.start, 0)}"
    )
    return headline, "No disturbance marks the change. The modes are given for each side of it."


def _bad_data(analysis: Analysis, fact: Any) -> Words:
    return bad_data_words(analysis.quality.loc[fact.rows], clock_of(analysis))


def _inertia(analysis: Analysis, fact: Any) -> Words:
    assert analysis.inertia is not None
    wrong = analysis.inertia.loc[fact.rows]
    names = [name if name == site else f"{name} ({site})" for name, site in wrong["site"].items()]
    figures = [
        f"{name} has H = {row.H:.3g} s ({row.H_low:.3g} to {row.H_high:.3g}), and {row.H_grid:.3g} "
        "s in the grid."
        for name, row in zip(names[:3], wrong.itertuples(), strict=False)
    ]
    headline = f"The measured inertia of {joined(names, 4)} contradicts the grid's"
    return headline, " ".join([*figures, "These are on the system base."])


def _planning(analysis: Analysis, fact: Any) -> Words:
    modes, detail = analysis.all_modes.loc[fact.rows], []
    for _, mode in modes.head(3).iterrows():
        planned = "no mode near it"
        if pd.notna(hertz := mode["planned_frequency_hz"]):
            planned = f"{hertz:.3f} Hz and {100 * mode['planned_damping_ratio']:.1f} %"
        detail.append(
            f"At {mode['frequency_hz']:.3f} Hz the record shows {damping(mode)}; the model has "
            f"{planned}."
        )
    hertz = joined((f"{hertz:.2f}" for hertz in modes["frequency_hz"]), 4)
    detail.append("skpmu validate finds the constants that are to blame.")
    return f"The planning model misses the mode at {hertz} Hz", " ".join(detail)


def _incomplete(analysis: Analysis, fact: Any) -> Words:
    return f"No result for the {joined(analysis.failures)}", "The notes say why."


def _ambient(analysis: Analysis, fact: Any) -> Words:
    """The state of the modes; an all-clear only where everything could be checked."""
    kinds, searched = analysis.facts["kind"].tolist(), what_was_searched(analysis)
    if not analysis.searched["channels"]:
        return "Nothing could be searched", "Every channel is constant, empty or faulty."
    if not fact.rows:
        headline = "Nothing stands out, but the record does not show the grid's damping"
        if analysis.failures:
            headline = "The record does not show the grid's damping"
        return (
            headline,
            f"{no_modes_reason(analysis) or 'No mode of the rotors is seen.'} {searched}",
        )
    mode = analysis.all_modes.loc[fact.rows[0]]
    doubt = f" That does not rule out less than {_CRITERION}." * bool(
        mode["damping_low"] < POOR_DAMPING
    )
    if not is_quiet(kinds) or analysis.failures:
        headline = f"The least damped ambient mode is at {fact.frequency_hz:.3f} Hz"
        return headline, f"It has {damping(mode)} {stretch_period(analysis, 0)}.{doubt}"
    detail = [
        f"Of {counted(len(fact.rows), 'mode')}, the least damped is at {fact.frequency_hz:.3f} Hz, "
        f"with {damping(mode)}.{doubt}",
        searched,
    ]
    if n_small := len(analysis.oscillations):
        detail.append(f"Too small to matter: {counted(n_small, 'sustained oscillation')}.")
    if analysis.topology and analysis.topology["changed"] is False:
        detail.append(f"The topology of the grid {analysis.topology['grid']} fits the record.")
    headline = "Ambient conditions: no disturbance, forced oscillation or poor damping is seen"
    if (highest := analysis.searched["band_hz"][1]) < FASTEST_SWING:
        headline = f"Nothing is seen up to {rounded(highest)} Hz; faster swings cannot show"
    return headline + " in the sound data" * (
        "bad data" in kinds and highest >= FASTEST_SWING
    ), " ".join(detail)


_WORDERS: dict[str, Callable[[Analysis, Any], Words]] = {
    **dict.fromkeys(("loss of synchronism", "growing swing", "lasting swing"), _event),
    **dict.fromkeys(("poor damping", "doubtful damping"), _damping),
    "disturbance": _event,
    "forced oscillation": _forced,
    "small oscillation": _small,
    "topology": _topology,
    "damping change": _change,
    "bad data": _bad_data,
    "inertia mismatch": _inertia,
    "mode mismatch": _planning,
    "incomplete": _incomplete,
    "ambient": _ambient,
}
