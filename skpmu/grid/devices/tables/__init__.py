"""The machines, controls and loads of the grid tables."""
