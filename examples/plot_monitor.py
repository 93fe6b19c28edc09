"""
When did the grid change?
=========================

Line 22-23 trips unannounced. The monitor reads the stream a second at a time, raises an alarm,
dates the change and names the line.
"""

import matplotlib.pyplot as plt

from skpmu import TopologyChangeDetector
from skpmu.datasets import make_ambient
from skpmu.grid import load_grid

grid = load_grid("ieee39_paper")
events = {123: grid.without_line(22, 23)}
frame = make_ambient(grid, duration=240, events=events, random_state=0).frame

detector = TopologyChangeDetector(grid)
alarms = detector.monitor(frame.iloc[start : start + 50] for start in range(0, len(frame), 50))
print(alarms[["onset", "time", "from_bus", "to_bus", "probability", "machines"]])

# %%
# The step in the angles only dates the change, since a redispatch moves them too. The evidence
# comes from how the machines swing afterwards.

ends = range(60, 241, 10)
p_values = detector.p_values([frame.loc[end - 60 : end] for end in ends])

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
top.plot(frame["delta_G7"] - frame["delta_G6"], linewidth=0.7)
top.set(ylabel="Angle of G7 from G6, rad")
bottom.semilogy(ends, p_values, marker="o")
bottom.set(xlabel="Time, s", ylabel="p-value of the last 60 s")
for alarm in alarms.itertuples():
    bottom.axvline(alarm.onset, color="gray", linestyle=":", label="estimated onset")
    bottom.axvline(alarm.time, color="tab:red", label=f"alarm: {alarm.from_bus}-{alarm.to_bus}")
bottom.legend()
plt.show()
