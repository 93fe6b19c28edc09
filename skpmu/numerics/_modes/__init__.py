"""Subspace identification and sustained lines, behind ModeEstimator."""
