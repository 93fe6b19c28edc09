"""Whittle's likelihood of ambient phasors from any sites, over a planning model's constants."""
