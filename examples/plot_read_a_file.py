"""
How do I read the file that I have?
===================================

An export seldom looks like a PMU frame. This one has a title row, semicolons and decimal commas,
stamps rounded to the millisecond, wrapped angles in degrees, lost rows, and a dropout written as
zeros. :func:`~skpmu.io.read_pmu` needs no arguments for it.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skpmu.io import read_pmu

# %%
# Write the file: two stations that swing against each other at 0.4 Hz, on a grid that runs
# 40 mHz fast.
seconds = np.arange(1800) / 30
stamps = pd.Timestamp("2024-03-25 10:00") + pd.to_timedelta(seconds, unit="s").round("ms")
export = pd.DataFrame({"Timestamp": stamps})
for station, degrees, swing in [("North", 100, 0.5), ("South", 70, -0.5)]:
    angle = degrees + 360 * 0.04 * seconds + swing * np.sin(2 * np.pi * 0.4 * seconds)
    export[f"{station}_V1LPM_Magnitude"] = 199_000.0
    export[f"{station}_V1LPM_Angle"] = (angle + 180) % 360 - 180
    export[f"{station}_Frequency"] = 60 + np.gradient(angle, seconds) / 360
export.loc[900:990, export.columns.str.startswith("South")] = 0.0
export = export.drop(range(1300, 1420))

# %%
# Read it. One warning sums up what was changed, and the report has the details.
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "export.csv")
    text = export.to_csv(sep=";", decimal=",", index=False, lineterminator="\n")
    path.write_text(f"Phasor export\n\n{text}", encoding="utf-16")
    frame, report = read_pmu(path, return_report=True)
print(report)

# %%
# The angles run on through the wraps and the gaps, so their difference shows the swing.
elapsed = (frame.index - frame.index[0]).total_seconds()
figure, axes = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
for station in ("North", "South"):
    axes[0].plot(seconds[export.index], export[f"{station}_V1LPM_Angle"], label=station)
    axes[1].plot(elapsed, frame[f"va_{station}"])
axes[2].plot(elapsed, frame["va_North"] - frame["va_South"], color="black")
axes[0].set(title="In the file", ylabel="angle (deg)")
axes[0].legend(loc="lower right")
axes[1].set(title="In the frame", ylabel="angle (rad)")
axes[2].set(title="North less South", ylabel="angle (rad)", xlabel="time (s)")
plt.show()
