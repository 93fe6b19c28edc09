"""
Lokhov et al.: maximum likelihood, with and without constraints
===============================================================

Figures 2 to 4 of "Online Learning of Power Transmission Dynamics", on the 39-bus system. CML holds
the zeros of the state matrix during the fit, and UML sets them afterwards. The paper's machine data
are not published, so the curves compare in kind only.

The paper simulates by Euler steps of one cycle, and inverts an Euler step to get A. A PMU samples
a continuous motion, for which the logarithm is right, so both kinds of data are shown.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skpmu import MaxLikelihoodA
from skpmu.datasets import make_ieee39
from skpmu.metrics import relative_error
from skpmu.plotting import EigenvalueDisplay

RATE, N_RUNS = 60, 6  # the paper averages 50 runs


def euler_record(data, seed):
    """Equation (7), with the first half minute left to settle."""
    A, B = data.state_matrix.to_numpy(), data.input_matrix.to_numpy()
    noise = np.random.default_rng(seed).standard_normal((len(data.frame) + 30 * RATE, B.shape[1]))
    states, transition = noise @ B.T / np.sqrt(RATE), np.eye(len(A)) + A / RATE
    for row in range(1, len(states)):
        states[row] += transition @ states[row - 1]
    return pd.DataFrame(states[30 * RATE :], data.frame.index, data.frame.columns)


runs = [
    make_ieee39(duration=1200, rate=RATE, power_noise=0.01, engine="linear", random_state=seed)
    for seed in range(N_RUNS)
]
truth = runs[0].state_matrix
euler = [euler_record(data, seed) for seed, data in enumerate(runs)]
sampled = [data.frame for data in runs]
cases = {
    "Euler data, Euler inverse": (euler, "euler"),
    "sampled data, Euler inverse": (sampled, "euler"),
    "sampled data, logarithm": (sampled, "log"),
}

fig, axes = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
first = euler[0].loc[:600]
angles = first.filter(like="delta_").sub(first["delta_G2"], axis=0).drop(columns="delta_G2")
axes[0].plot(angles.iloc[::6], linewidth=0.3)
axes[0].set(ylabel="angle against G2 (rad)", title="Figure 2 (B): ten minutes of data")
axes[1].plot(first.filter(like="omega_").iloc[::6], linewidth=0.3)
axes[1].set(xlabel="time (s)", ylabel="speed (rad/s)")

# %%
# Figure 3: sampling step and length
# ----------------------------------
# The Euler inverse has a bias that grows with the step, and that no length of record removes. On
# these machines it rules from three cycles on. The paper reaches 2.5 % in 10 minutes and 1.75 % in
# 20 at that step.


def fit(frame, discretization, method, cycles=3, minutes=10):
    model = MaxLikelihoodA(
        known_zeros=truth == 0, threshold=method == "UML", discretization=discretization, plain=True
    )
    return model.fit(frame.iloc[: minutes * 60 * RATE : cycles])


def mean_error(frames, *settings, **sampling):
    fits = [fit(frame, *settings, **sampling) for frame in frames]
    return 100 * np.mean([relative_error(model.state_matrix_, truth) for model in fits])


cycles, minutes = [1, 2, 3, 4, 6], [1, 2, 5, 10, 20]
fig, (left, right) = plt.subplots(1, 2, sharey=True, figsize=(10, 5), layout="constrained")
for color, (name, (frames, inverse)) in zip(["C0", "C1", "C2"], cases.items(), strict=True):
    for method, style in [("CML", "o-"), ("UML", "x--")]:
        by_step = [mean_error(frames, inverse, method, cycles=k) for k in cycles]
        by_length = [mean_error(frames, inverse, method, minutes=m) for m in minutes]
        left.plot(cycles, by_step, style, color=color, label=f"{method}: {name}")
        right.plot(minutes, by_length, style, color=color)
        print(f"{method}, {name}: {by_length[-2]:.2f} % in 10 min, {by_length[-1]:.2f} % in 20")
right.plot([10, 20], [2.5, 1.75], "k*", markersize=10, label="published, CML")
left.set(xlabel="sampling step (cycles)", ylabel="error in A (%)", ylim=(0, None))
left.set_title("Figure 3 (A): 10 minutes")
right.set(xlabel="length (min)", xticks=minutes, title="Figure 3 (B): every third cycle")
fig.legend(loc="outside lower center", ncols=3, fontsize="small")

# %%
# Figure 4: the eigenvalues
# -------------------------
# The Euler inverse moves every mode to the left, so that the grid looks better damped than it is.
# The logarithm does not.

fig, ax = plt.subplots(figsize=(9, 4.5), layout="constrained")
for number, (name, (frames, inverse)) in enumerate(cases.items()):
    model = fit(frames[0], inverse, "CML")
    EigenvalueDisplay.from_estimator(model, truth=None if number else truth, name=name, ax=ax)
ax.set_title("Figure 4: CML on 10 minutes, every third cycle")
plt.show()
