"""
Has a line tripped, and which?
==============================

The operator's model says that every line is in service. The detector tells from a minute of
ambient data whether that still holds, and ranks the lines and the machines if not.
"""

import matplotlib.pyplot as plt
from sklearn.metrics import RocCurveDisplay

from skpmu import RegressionTheoremA, TopologyChangeDetector
from skpmu.datasets import make_ambient, make_topology_classification
from skpmu.grid import load_grid

grid = load_grid("ieee39_paper")
X, y = make_topology_classification(grid, n_records=30, duration=60, random_state=0)

# %%
# The default statistic needs no labels. The papers' distance between an estimated matrix and the
# model's does not allow for sampling error, which on one minute hides most outages. So few
# records give only rough curves.

detector = TopologyChangeDetector(grid).fit(X)
papers = TopologyChangeDetector(grid, estimator=RegressionTheoremA()).fit(X[:5])

_, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
RocCurveDisplay.from_estimator(detector, X, y, name="Bayes factor", ax=ax)
RocCurveDisplay.from_estimator(papers, X, y, name="Frobenius distance", ax=ax)
ax.set(xlabel="Intact records flagged", ylabel="Outages found")

# %%
# Lines 8-9 and 9-39 are in series. The machines can hardly tell which of the two
# is out, so they share the probability.

frame = make_ambient(grid.without_line(9, 39), duration=60, engine="linear", random_state=0).frame
lines = detector.locate(frame).head(5)
machines = detector.locate_machines(frame)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.bar([f"{line.from_bus}-{line.to_bus}" for line in lines.itertuples()], lines["probability"])
left.set(xlabel="Line", ylabel="Probability")
right.bar(machines["machine"], machines["change"])
right.set(xlabel="Machine", ylabel="Change in its row of J/M")
figure.suptitle("Line 9-39 is out")
plt.show()
