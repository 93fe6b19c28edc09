"""
How fast do my loads recover?
=============================

The time constants of three dynamic loads, from ten minutes of their ambient fluctuation as noisy
sensors see it. The likelihood needs no prior knowledge, and is far more exact when the loads' noise
levels are known. The variance formula takes sensor noise for load noise, and so reads slow loads
as too fast.
"""

import matplotlib.pyplot as plt
import numpy as np

from skpmu import LoadTauEstimator
from skpmu.datasets import make_wscc9

data = make_wscc9("wscc9_paper_load", duration=600, sensor_noise=5e-3, random_state=0)
models = {
    "likelihood, noise levels given": LoadTauEstimator(data.noise_p, data.noise_q),
    "likelihood, none given": LoadTauEstimator(),
    "variance formula": LoadTauEstimator(data.noise_p, data.noise_q, method="variance"),
}
for model in models.values():
    model.fit(data.frame)

print(models["likelihood, noise levels given"].tau_.round(3))

# %%
# Each estimate over the truth, with a 95 % interval where the method gives one.

truth = data.tau.stack().sort_values()
positions = np.arange(len(truth))
_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for shift, (name, model) in zip([-0.2, 0, 0.2], models.items(), strict=True):
    ratio = model.tau_.stack()[truth.index] / truth
    margin = None
    if model.method == "likelihood":
        margin = 1.96 * model.standard_errors_.stack()[truth.index] / truth
    ax.errorbar(positions + shift, ratio, margin, fmt="o", capsize=3, label=name)
ax.axhline(1, color="black", linewidth=0.8)
ax.set_xticks(positions, [f"{load} {name}\n{tau:g} s" for (load, name), tau in truth.items()])
ax.set_ylabel("estimate / true time constant")
ax.legend(loc="upper left")
plt.show()
