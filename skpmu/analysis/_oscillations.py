"""The sustained oscillations of a recording, as tables."""

import numpy as np
import pandas as pd

from skpmu.analysis._recording import Recording, site_of
from skpmu.analysis._tables import table_of
from skpmu.estimators.forced._locator import ForcedOscillationLocator
from skpmu.estimators.forced._separation import Separation
from skpmu.estimators.forced._terminals import PER_UNIT, Terminal

OSCILLATION_COLUMNS = [
    *("frequency_hz", "frequency_se", "start", "end", "sources", "verdict", "look_at", "reason"),
    *("amplitude_mw", "amplitude_mvar", "amplitude_p_pu", "amplitude_q_pu"),
    *("largest_channel", "largest_site", "rms_amplitude", "unit"),
    *("relative_amplitude", "harmonics", "whole_hertz", "negligible"),
]
SAME_FREQUENCY = 0.03  # the share by which two estimates of one oscillation may differ
# Of a phasor, r.m.s.: a twentieth of a degree. A PMU's once-a-second artefact reaches ten times it.
FAINT = 1e-3


def locate_oscillations(
    frame: pd.DataFrame, terminals: list[Terminal], base_mva: float | None
) -> tuple[ForcedOscillationLocator, Separation]:
    units = {one.name: one.kind for one in terminals if one.is_unit}
    locator = ForcedOscillationLocator(units or None, base_mva=base_mva)
    return locator, locator._fit_and_separate(frame)


def oscillation_table(
    locator: ForcedOscillationLocator | None, recording: Recording
) -> pd.DataFrame:
    """A row for each oscillation, the largest first, under its number in the locator's tables."""
    rows = {}
    for number, own in locator.oscillations_.groupby("oscillation") if locator else ():
        first, sources = own.iloc[0], own["source"].dropna().tolist()
        flows = locator.energy_[locator.energy_["oscillation"] == number]  # type: ignore[union-attr]
        per_unit = flows if locator and locator.power_unit_ == PER_UNIT else flows.iloc[:0]
        site = first["largest_site"]
        rows[number] = first.to_dict() | {
            "start": recording.seconds(first["start"]),
            "end": recording.seconds(first["end"]),
            "sources": sources,
            "reason": "Each of them emits its energy." if sources[1:] else first["reason"],
            "amplitude_p_pu": per_unit["p_amplitude"].max(),
            "amplitude_q_pu": per_unit["q_amplitude"].max(),
            "largest_channel": first["channel"],
            "largest_site": site if pd.notna(site) else site_of(first["channel"]),
            "rms_amplitude": first["amplitude"] / np.sqrt(2),
            "unit": recording.reading.units.get(first["channel"]),
            "relative_amplitude": first["relative_amplitude"] / np.sqrt(2),
        }
    kinds: dict[str, type] = {"negligible": bool, "whole_hertz": bool}
    kinds |= dict.fromkeys(("frequency_hz", "start", "end", "relative_amplitude"), float)
    table = table_of(list(rows.values()), OSCILLATION_COLUMNS, kinds)
    return table.set_axis(pd.Index(list(rows), name="oscillation"))


def is_serious(oscillations: pd.DataFrame) -> pd.Series:
    """Without a flow of energy to show for it, a faint oscillation may be the PMU's own."""
    is_faint = oscillations["relative_amplitude"] < FAINT * (1 + 9 * oscillations["whole_hertz"])
    has_flow = oscillations["look_at"].notna() | (oscillations["amplitude_mw"] > 0)
    return ~oscillations["negligible"] & (has_flow | ~is_faint)


def overlapping(table: pd.DataFrame, start: float, end: float) -> pd.DataFrame:
    """The rows of a table with ``start`` and ``end`` that share some time with this span."""
    return table[(table["start"] < end) & (table["end"] > start)]


def apart_from_growth(oscillations: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    """Without those that are a growing swing, which nothing has to force."""
    for event in events[events["kind"] == "growing"].itertuples():
        hertz = overlapping(oscillations, event.start, event.end)["frequency_hz"]
        is_same = (hertz / event.swing_hz - 1).abs() < 2 * SAME_FREQUENCY
        oscillations = oscillations.drop(hertz.index[is_same])
    return oscillations
