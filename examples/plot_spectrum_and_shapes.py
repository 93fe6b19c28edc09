"""
Which modes are there, and who swings against whom?
===================================================

Fit the modes of a record, check them against its spectrum, and draw their shapes. The grid has
two areas of two machines each, so one mode is between the areas and one is within each.
"""

from pathlib import Path

import matplotlib.pyplot as plt

from skpmu import ModeEstimator
from skpmu.datasets import make_ambient
from skpmu.grid import load_grid
from skpmu.plotting import EigenvalueDisplay, ModeShapeDisplay, SpectrumDisplay

script = Path(globals().get("__file__", "plot_spectrum_and_shapes.py")).resolve()
grid = load_grid(script.parents[1] / "datasets" / "own_grid")
data = make_ambient(grid, duration=600, rate=30, random_state=0)
model = ModeEstimator().fit(data.frame)
print(model.modes_[["frequency_hz", "damping_ratio", "damping_se"]].round(3))

# %%
# Each fitted mode should sit on a peak of the spectrum, and each peak should have a mode.

SpectrumDisplay.from_estimator(model, data.frame)

# %%
# Frequency is known far better than damping: the 95 % intervals are wide and flat.

EigenvalueDisplay.from_estimator(model, truth=data.modes)

# %%
# Arrows that point in opposite directions swing against each other. In the slowest mode, G1 and
# G2 swing against G3 and G4. In the others, the two machines of one area swing against each other.

modes = model.modes_.index
fig, axes = plt.subplots(len(modes), figsize=(6.5, 3 * len(modes)), layout="compressed")
for mode, ax in zip(modes, axes, strict=True):
    ModeShapeDisplay.from_estimator(model, mode=mode, ax=ax)
plt.show()
