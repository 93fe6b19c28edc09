"""Play-in: one unit's model, driven by its measured voltage through events."""
