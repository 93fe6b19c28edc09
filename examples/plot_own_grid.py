"""
How do I use my own grid?
=========================

Describe the network in three CSV tables, and skpmu gives its state matrix, what an outage does
to its modes, and simulated records on which to try an estimator. ``datasets/own_grid`` holds two
areas joined by a double tie line.
"""

from pathlib import Path

import matplotlib.pyplot as plt

from skpmu import RegressionTheoremA
from skpmu.datasets import make_ambient
from skpmu.grid import load_grid

script = Path(globals().get("__file__", "plot_own_grid.py")).resolve()
grid = load_grid(script.parents[1] / "datasets" / "own_grid")
print(grid)
print(grid.lines)

# %%
# The model's Jacobian, relative to the centre of inertia.

print(grid.jacobian("coi").round(2))

# %%
# Trip one circuit of the tie half way through a simulated record, and estimate the modes of
# each half. The slow mode, in which the areas swing against each other, drops in frequency.

weakened = grid.without_line(110, 210, circuit=2)
data = make_ambient(grid, duration=1200, events={600: weakened}, random_state=0)

fig, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for stretch, name, color in zip(data.stretches, ["intact", "tripped"], ["C0", "C3"], strict=True):
    settled = data.frame.loc[stretch.start + 20 : stretch.end - 1]
    estimate = RegressionTheoremA().fit(settled)
    for modes, source, style in [
        (stretch.modes, "model", {"s": 130, "facecolors": "none", "edgecolors": color}),
        (estimate.modes_, "estimate", {"marker": "x", "color": color}),
    ]:
        swings = modes[modes["frequency_hz"] > 0.1]
        percent = 100 * swings["damping_ratio"]
        ax.scatter(swings["frequency_hz"], percent, label=f"{name}, {source}", **style)
ax.set(xlabel="frequency (Hz)", ylabel="damping ratio (%)", ylim=(0, None))
ax.set_title("Modes before and after one tie circuit trips")
ax.legend()
plt.show()
