"""The tables ``oscillations_`` and ``energy_``."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skpmu.estimators.forced._harmonics import Traced
from skpmu.estimators.forced._terminals import Terminal
from skpmu.estimators.forced._verdict import SURE, total_flow

_OSCILLATION_COLUMNS: dict[str, Any] = {
    **{"frequency_hz": float, "start": None, "end": None, "source": object, "verdict": object},
    **{"look_at": object, "reason": object, "amplitude_mw": float, "amplitude_mvar": float},
    **{"largest_site": object, "channel": object, "amplitude": float, "relative_amplitude": float},
    **{"harmonics": object, "whole_hertz": bool, "negligible": bool, "frequency_se": float},
    "oscillation": int,
}
_ENERGY_COLUMNS = {
    **{"site": object, "energy": float, "energy_se": float, "share": float, "direction": object},
    **{"kind": object, "p_amplitude": float, "q_amplitude": float, "frequency_hz": float},
    "oscillation": int,
}
# An oscillation matters from 1 MVA, or where power is not known from 0.02 % of a phasor, which is
# how far 1 MVA moves the voltage of a bus with a short-circuit power of 5 GVA.
_LEAST_MVA, _LEAST_RELATIVE = 1.0, 2e-4


def oscillation_table(
    groups: list[list[Traced]],
    sites: list[Terminal],
    columns: Sequence[Hashable],
    stamps: pd.Series,
    is_mw: bool,
) -> pd.DataFrame:
    """A row for each group and source. `stamps` holds the frame number of each index label."""
    rows = []
    for number, group in enumerate(groups):
        one, flows, findings, size, _ = group[0]
        swings = np.array([case.flows.swing for case in group])
        in_mw = is_mw and swings[0].any()
        largest = max(case.unscaled_size if in_mw else case.size for case in group)
        first, last = np.searchsorted(stamps, [one.course.on.start, one.course.on.stop])
        shared = {
            "frequency_hz": one.frequency,
            "start": stamps.index[first],
            "end": stamps.index[min(last, len(stamps) - 1)],
            "amplitude_mw": np.fmax.reduce(flows.active) if in_mw else np.nan,
            "amplitude_mvar": np.fmax.reduce(flows.reactive) if in_mw else np.nan,
            "largest_site": sites[np.argmax(swings[0])].name if swings[0].any() else None,
            "channel": columns[one.channel],
            "amplitude": np.sqrt(2) * abs(one.amplitudes[one.channel]),
            "relative_amplitude": size,
            "harmonics": tuple(sorted(float(case.oscillation.frequency) for case in group[1:])),
            "whole_hertz": one.whole_hertz,
            "negligible": largest < _LEAST_RELATIVE and not (in_mw and swings.max() >= _LEAST_MVA),
            "frequency_se": one.frequency_se,
            "oscillation": number,
        }
        rows += [shared | finding._asdict() for finding in findings]
    types = _OSCILLATION_COLUMNS | dict.fromkeys(("start", "end"), stamps.index.dtype)
    return _table(rows, types)


def energy_table(cases: list[Traced], sites: list[Terminal]) -> pd.DataFrame:
    """A row for each case and site."""
    rows = []
    for number, (one, flows, *_) in enumerate(cases):
        total = total_flow(sites, flows)
        for at, site in enumerate(sites):
            energy, error = flows.energy[at], flows.energy_se[at]
            direction = "out" if energy > 0 else "in"
            rows.append(
                {
                    "site": site.name,
                    "energy": energy,
                    "energy_se": error,
                    "share": energy / total,
                    "direction": direction if abs(energy) > SURE * error else "unclear",
                    "kind": site.kind,
                    "p_amplitude": flows.active[at],
                    "q_amplitude": flows.reactive[at],
                    "frequency_hz": one.frequency,
                    "oscillation": number,
                }
            )
    return _table(rows, _ENERGY_COLUMNS).set_index("site")


def _table(rows: list[dict[str, Any]], types: dict[str, Any]) -> pd.DataFrame:
    """It has the same columns and types with no row, and a missing name is always None."""
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in rows], dtype=kind) for name, kind in types.items()}
    )
