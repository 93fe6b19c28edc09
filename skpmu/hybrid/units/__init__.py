"""The linear model of a unit: a machine, an inverter plant, or the grid's own."""
