"""
Wang: the time constants of loads
=================================

The case studies of "Estimating Dynamic Load Parameters from Ambient PMU Measurements", on records
of 1000 s. The paper's (22) and (23) are ``method="variance"``; the last column of each table is
skpmu's default, which fits the load equation itself.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skpmu import LoadTauEstimator
from skpmu.datasets import make_ieee39, make_wscc9


def table(data, published=None):
    """Time constants in seconds, and errors in per cent."""
    actual = data.tau.unstack()
    variance, likelihood = (
        LoadTauEstimator(data.noise_p, data.noise_q, method=method).fit(data.frame).tau_.unstack()
        for method in ("variance", "likelihood")
    )
    columns = {
        "actual": actual,
        "paper": published,
        "estimate": variance,
        "error (%)": 100 * (variance / actual - 1).abs(),
        "default's error (%)": 100 * (likelihood / actual - 1).abs(),
    }
    return pd.DataFrame(columns).dropna(axis=1).round(3)


# %%
# The 9-bus system
# ----------------
# The paper's load buses 1, 2 and 3 are L5, L6 and L8. The slow load wanders, and the fast one
# jitters.

data = make_wscc9("wscc9_paper_load", duration=1000, random_state=0)

fig, axes = plt.subplots(3, 2, sharex=True, sharey="row", figsize=(9, 6), layout="constrained")
for column, load in zip(axes.T, ["L6", "L8"], strict=True):
    for ax, quantity in zip(column, ["g", "b", "vm"], strict=True):
        ax.plot(data.frame[f"{quantity}_{load}"], linewidth=0.4)
        ax.set_ylabel(f"{quantity}_{load} (p.u.)")
    tau_g, tau_b = data.tau.loc[load]
    column[0].set_title(f"{load}: τ_g = {tau_g:g} s, τ_b = {tau_b:g} s")
    column[-1].set_xlabel("time (s)")
fig.suptitle("Figure 1")

print("Mean voltages (paper: 0.9952, 1.0126, 1.0155)")
print(data.frame.filter(like="vm_").mean().round(4).to_string())
print("Table I", table(data, [0.9145, 2.9867, 0.2122, 4.7974, 6.9777, 0.7462]), sep="\n")

# %%
# The same motion, with sensor noise of 0.001 on g, b and V.

noisy = make_wscc9("wscc9_paper_load", duration=1000, sensor_noise=1e-3, random_state=0)
print("Table II", table(noisy), sep="\n")

# %%
# The 39-bus system
# -----------------

tau_g = [0.1225, 0.5860, 1.1086, 1.6924, 2.1323, 2.6130, 3.0715, 3.3004, 4.5080, 4.6636]
tau_b = [0.5277, 0.9831, 1.5325, 2.0559, 2.5784, 3.3522, 3.1273, 4.1105, 4.3084, 5.1723]
data = make_ieee39("ieee39_paper_load", duration=1000, random_state=0)
print("Table III", table(data, tau_g + tau_b), sep="\n")
plt.show()
