"""Intervals from standard errors."""

# A 95 % interval reaches this many standard errors to each side.
Z_95 = 1.959964
