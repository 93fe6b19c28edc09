"""
Which window and α should I use?
================================

A line trips part-way through the record, so too long a memory mixes two grids, and too short a
one is noisy. The held-out likelihood finds the balance with no truth; here the truth is known,
and can confirm it. The test stretches lie at the end, since it is today's grid that we want.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skpmu import RegressionTheoremA
from skpmu.datasets import make_ieee39
from skpmu.grid import load_grid
from skpmu.model_selection import SecondsSplit, make_matrix_scorer
from skpmu.preprocessing import CenterOfInertia

events = {500: load_grid("ieee39_paper").without_line(22, 23)}
data = make_ieee39(duration=1200, events=events, random_state=0)

pipeline = make_pipeline(CenterOfInertia(data.inertia), RegressionTheoremA())
search = GridSearchCV(
    pipeline,
    {
        "regressiontheorema__window": [60, 120, 250, 500, 1000],
        "regressiontheorema__alpha": [None, 1e-4, 3e-4],
    },
    cv=SecondsSplit(2, test_duration=60),
).fit(data.frame)
print(search.best_params_)

# %%
# The score beside the error that a user cannot see.

scorer = make_matrix_scorer(data.stretches[-1].state_matrix, data.inertia)
candidates = search.cv_results_["params"]
table = pd.DataFrame(
    {
        "window": [p["regressiontheorema__window"] for p in candidates],
        "α": [str(p["regressiontheorema__alpha"]) for p in candidates],
        "score": search.cv_results_["mean_test_score"] - search.best_score_,
        "error": [
            -100 * scorer(pipeline.set_params(**p).fit(data.frame), None) for p in candidates
        ],
    }
)
_, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
labels = {"score": "Score less the best (nats a frame)", "error": "Error in the state matrix (%)"}
for ax, (column, label) in zip(axes, labels.items(), strict=True):
    table.pivot_table(column, "window", "α").plot(ax=ax, marker="o", logx=True)
    ax.set(xlabel="Window (s)", ylabel=label)
plt.show()
