"""What earlier releases stored of `detection`."""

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
