"""``skpmu scan``."""
