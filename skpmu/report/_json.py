"""An analysis as JSON. Users store it: within a format version, keys are only ever added."""

import json
from typing import Any

import numpy as np
import orjson
import pandas as pd

from skpmu import __version__
from skpmu.analysis import Analysis
from skpmu.report._findings import no_modes_reason

FORMAT_VERSION = 1
_SHORTEST_SUGGESTION = 30.0  # s


def plain(value: Any) -> Any:
    """Tables as lists of rows, arrays as lists, and None for a number that is not known."""
    options = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS
    return orjson.loads(orjson.dumps(value, _unpacked, options))


def _unpacked(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return value.to_dict("records")
    return (
        value.tolist()
        if isinstance(value, np.ndarray | pd.Index)
        else None
        if value is pd.NA
        else str(value)
    )


def as_json(analysis: Analysis) -> str:
    """In ASCII, so that it opens alike whatever a system's encoding."""
    return json.dumps(as_dict(analysis), indent=2) + "\n"


def as_dict(analysis: Analysis) -> dict[str, Any]:
    searched, stretches, events = dict(analysis.searched), analysis.stretches, analysis.events
    channels = {key: searched.pop(key) for key in ("idle_channels", "distrusted_sites")}
    suggested = stretches.head(min(len(events), 1)).query(f"duration >= {_SHORTEST_SUGGESTION}")
    faults = analysis.quality.drop(columns="figures")
    content = {
        "format_version": FORMAT_VERSION,
        "skpmu_version": __version__,
        "findings": analysis.findings,
        "quality": analysis.reading.to_dict() | channels | {"faults": faults},
        "searched": searched,
        "range": dict(zip(("start", "end"), analysis.recording.span, strict=True)),
        "disturbances": events["start"].tolist(),
        "events": [
            event | {"modes": analysis.modes_of("ringdown", at)}
            for at, event in events.to_dict("index").items()
        ],
        "ambient": [
            stretch | {"modes": analysis.modes_of("ambient", at)}
            for at, stretch in stretches.to_dict("index").items()
        ],
        "suggested_range": next(
            ({"start": round(s.start), "end": round(s.end)} for s in suggested.itertuples()), None
        ),
        "modes": analysis.modes,
        "modes_estimator": analysis.model and type(analysis.model).__name__,
        "no_modes_reason": no_modes_reason(analysis),
        "sustained": analysis.oscillations.reset_index(),
        "energy": analysis.energy.reset_index(),
        "inertia": None if analysis.inertia is None else analysis.inertia.reset_index(),
        "state_matrix": analysis.state_matrix,
        "no_state_matrix_reason": analysis.no_state_matrix_reason,
        "diagnostics": analysis.diagnosis and analysis.diagnosis.to_dict(),
        "topology": analysis.topology,
        "notes": list(map(str, analysis.doubts)),
        "failures": analysis.failures,
    }
    return plain(content)
