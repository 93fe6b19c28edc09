"""The load equation, behind LoadTauEstimator."""
