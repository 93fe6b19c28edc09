"""What earlier releases stored of `detection`."""

from typing import Any

MOVED = {
    "detection._comparison": "detection.swings._comparison",
    "detection._evidence": "detection.swings._evidence",
    "detection._grid_model": "detection.swings._grid_model",
    "detection._motion": "detection.swings._motion",
    "detection._reference_model": "detection.swings._reference_model",
    "detection.network._snapshot": "observation._snapshot",
    "numerics._topology.band_spectrum": "detection.swings._band_spectrum",
    "numerics._topology.swing_whittle": "detection.swings._swing_whittle",
}


def migrate(detector: Any, state: dict[str, Any]) -> dict[str, Any]:
    """A detector from before phasors counted goes on judging the swings."""
    if state.pop("_prefers_rotors", "evidence" not in state):
        return type(detector)().get_params() | state | {"evidence": "swings"}
    return state
