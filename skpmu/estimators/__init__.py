"""The estimators; import them from :mod:`skpmu`."""
