"""The equations of units and loads: one file for each model, written as a block diagram."""
