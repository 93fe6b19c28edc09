"""The analysis as JSON. Users store it: within a format version, keys are only ever added."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from skpmu import __version__
from skpmu.frame._layout import state_layout
from skpmu.report._analysis import Analysis
from skpmu.report._matrix import MatrixResult, sampling_error
from skpmu.report._messages import with_flags
from skpmu.report._topology import TopologyResult

FORMAT_VERSION = 1


def as_json(analysis: Analysis) -> str:
    """Strict JSON in ASCII; a number that is not known is null."""
    quality, diagnosis = analysis.recording.quality.to_dict(), analysis.diagnosis
    for key in ("assumptions", "notes"):
        quality[key] = list(map(with_flags, quality[key]))
    content = {
        "format_version": FORMAT_VERSION,
        "skpmu_version": __version__,
        "quality": quality | {"idle_channels": analysis.idle_channels},
        "range": _range(analysis.recording.span),
        "disturbances": analysis.disturbances,
        "suggested_range": _range(analysis.suggested_range),
        "modes": analysis.modes,
        "modes_estimator": type(analysis.model).__name__ if analysis.model else None,
        "no_modes_reason": analysis.no_modes_reason if analysis.modes.empty else None,
        "sustained": analysis.lines,
        "state_matrix": _matrix(analysis.matrix),
        "no_state_matrix_reason": " ".join(map(with_flags, analysis.matrix.reasons)) or None,
        "diagnostics": diagnosis.to_dict() if diagnosis else None,
        "topology": _topology(analysis.topology),
        "notes": analysis.notes,
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def _range(span: tuple[float, float] | None) -> dict[str, float] | None:
    return None if span is None else {"start": span[0], "end": span[1]}


def _matrix(result: MatrixResult) -> dict[str, Any] | None:
    if (model := result.model) is None:
        return None
    matrix, known = model.state_matrix_, result.has_jacobian
    return {
        "states": list(matrix.columns),
        "reference": state_layout(matrix.columns).reference,
        "values": matrix.to_numpy(),
        "standard_errors": model.standard_errors_.to_numpy(),
        "sampling_error": sampling_error(model),
        "caveat": result.caveat,
        "sensor_noise": model.sensor_noise_.to_dict(),
        "load_correlation_time": model.correlation_time_,
        "jacobian": model.jacobian_.to_numpy() if known else None,
        "damping": model.damping_.to_dict() if known else None,
        "damping_se": model.damping_se_.to_dict() if known else None,
    }


def _topology(result: TopologyResult | None) -> dict[str, Any] | None:
    if result is None:
        return None
    keys = ("grid", "changed", "p_value", "onsets", "lines", "machines", "caveat", "reason")
    return {key: getattr(result, key) for key in keys}


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
