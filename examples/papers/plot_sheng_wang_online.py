"""
Sheng and Wang: the state matrix, online
========================================

The case studies of "Online Measurement-Based Estimation of Dynamic System State Matrix in Ambient
Conditions". As in the paper, records have 50 frames a second, the reference is the centre of
inertia, and the recursive estimate remembers 200 s. It notices each trip by itself.

These records sample the swing equations. The paper's appear to take Euler steps, which makes its
errors smaller; :doc:`/replication` shows both.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skpmu import LyapunovJacobian, RegressionTheoremA
from skpmu.datasets import make_ambient, make_ieee145
from skpmu.frame import change_reference
from skpmu.grid import load_grid
from skpmu.metrics import relative_error
from skpmu.model_selection import track
from skpmu.plotting import MatrixDifferenceDisplay
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

ALPHA = 1 / (200 * 50)


def to_coi(data):
    return CenterOfInertia(data.inertia).fit_transform(data.frame)


def stream(frame, step=20, adaptive=True, **options):
    """The recursive estimate by time, once the first 200 s have passed."""
    model = RegressionTheoremA(ALPHA, adaptive=adaptive, **options, plain=True)
    result = track(model, frame, window=None, step=step)
    matrices = result.state_matrices
    return {time: matrices.loc[time] for time in result.times if time > 199}


def distances(estimates, before, after, trip=400):
    """In per cent, to one matrix until the trip and to another from then on."""
    return pd.Series(
        {t: 100 * relative_error(A, before if t < trip else after) for t, A in estimates.items()}
    )


# %%
# Example I: the 9-bus system
# ---------------------------

data = make_ambient("wscc9_paper", duration=200, random_state=0)
frame, truth = to_coi(data), data.grid.state_matrix("coi")
estimate = RegressionTheoremA(plain=True).fit(frame).state_matrix_
hybrid = LyapunovJacobian(data.inertia, data.damping, plain=True).fit(frame).state_matrix_
print(pd.concat({"(30) truth": truth, "(31) estimate": estimate}).round(3).to_string())
print(f"error {relative_error(estimate, truth):.2%}   (paper: 4.25 %)")
print(f"error by (34), with M and D known {relative_error(hybrid, truth):.2%}   (paper: 3.73 %)")

axes = frame[["delta_G1@coi", "omega_G1@coi"]].plot(
    subplots=True, linewidth=0.5, legend=False, figsize=(7, 4), xlabel="time (s)"
)
axes[0].set(ylabel="δ₁ (rad)", title="Figure 1: G1 against the centre of inertia")
axes[1].set(ylabel="ω₁ (rad/s)")
plt.tight_layout()

# %%
# Example II: line 22-23 of the 39-bus system trips
# -------------------------------------------------
# The adaptive α forgets the old grid sooner than the fixed one. Sensor noise of 0.001 about
# doubles the error, and the stale model still stands out.

grid = load_grid("ieee39_paper")
tripped = grid.without_line(22, 23)
options = {"duration": 1200, "events": {400: tripped}, "engine": "linear", "random_state": 0}
data = make_ambient(grid, **options)
frame, noisy = to_coi(data), to_coi(make_ambient(grid, sensor_noise=1e-3, **options))

old, new = grid.state_matrix("coi"), tripped.state_matrix("coi")
stale = grid.state_matrix("coi", angles=frame.loc[410:])
batch = RegressionTheoremA(plain=True).fit(frame.loc[410:]).state_matrix_
print(f"error on 410 to 1200 s {relative_error(batch, new):.2%}   (paper: 2.72 %)")
print(f"error of the stale model {relative_error(stale, new):.2%}   (paper: 17.90 %)")

streams = {
    "adaptive α": stream(frame),
    "fixed α": stream(frame, adaptive=False),
    "adaptive α, sensor noise": stream(noisy),
}
fig, axes = plt.subplots(2, sharex=True, figsize=(7, 4), layout="constrained")
for ax, machine in zip(axes, ["G6", "G7"], strict=True):
    ax.plot(frame[f"delta_{machine}@coi"].iloc[::5], linewidth=0.4)
    ax.set_ylabel(f"angle of {machine} (rad)")
axes[0].set_title("Figure 3: the machines next to the line")
axes[1].set_xlabel("time (s)")

fig, (to_truth, to_model) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
for name, estimates in streams.items():
    to_truth.plot(distances(estimates, old, new), label=name)
    to_model.plot(distances(estimates, old, stale))
model = {time: old if time < 400 else stale for time in streams["fixed α"]}
to_truth.plot(distances(model, old, new), "k--", label="the model")
to_truth.set(ylabel="distance (%)", title="Figures 4 (a), 4 (b) and 10 (a): to the truth")
to_truth.legend(ncols=2, loc="upper right")
to_model.set(ylabel="distance (%)", title="Figures 4 (c) and 10 (b): to the model")
to_model.set(xlabel="time (s)", ylim=(0, None))

# %%
# The error against the window.

windows = [10, 20, 50, 100, 200, 300, 500, 700, 900]
steady = to_coi(make_ambient(grid, duration=900, engine="linear", random_state=0))
fits = [RegressionTheoremA(window=window, plain=True).fit(steady) for window in windows]
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(windows, [100 * relative_error(fit.state_matrix_, old) for fit in fits], "o-")
ax.set(xlabel="window (s)", ylabel="error in A (%)", ylim=(0, None), title="Figure 5")

# %%
# Entry by entry at 1200 s, the stale model errs at G6 and G7.

final = list(streams["adaptive α"].values())[-1]
differences = {
    "Figure 6: stale model − truth": stale - new,
    "Figure 6: estimate − truth": final - new,
    "Figure 7: estimate − stale model": final - stale,
}
fig, axes = plt.subplots(1, 3, figsize=(16, 4.8), layout="constrained")
for ax, (title, difference) in zip(axes, differences.items(), strict=True):
    MatrixDifferenceDisplay(difference).plot(ax=ax, limit=np.abs(stale - new).max(axis=None))
    ax.set_title(title)

# %%
# Example III: no PMU at G3 and G9
# --------------------------------
# The centre of inertia needs every machine, so the reference is G10. The hidden machines bias the
# sub-matrix, yet the largest differences are still those of G6 and G7.

lost = ["delta_G3", "omega_G3", "delta_G9", "omega_G9"]
fewer = ReferenceMachine("G10").fit_transform(data.frame.drop(columns=lost))
estimates = stream(fewer)
stale = grid.state_matrix("G10", angles=fewer.loc[410:])

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
left.plot(distances(estimates, grid.state_matrix("G10"), stale))
left.set(xlabel="time (s)", ylabel="distance to the model (%)", ylim=(0, None), title="Figure 8")
MatrixDifferenceDisplay.from_matrices(list(estimates.values())[-1], stale, ax=right)
right.set_title("Figure 9: estimate − stale model")

# %%
# Higher-order machines
# ---------------------
# Line 7-8 of the 9-bus system trips at 300 s, and the measure is the lower left block of A. The
# fourth-order machine's q-axis winding moves as fast as the rotors swing, and being unmeasured, it
# biases the estimate. The trip shows all the same. The paper's governors are not published, so that
# case is the textbook system.

fig, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 3.8), layout="constrained")
cases = [("wscc9_paper_avr", 3, "Figure 11: third order"), ("wscc9", 4, "Figure 12: fourth order")]
for ax, (name, order, title) in zip(axes, cases, strict=True):
    events = {300: load_grid(name).without_line(7, 8)}
    data = make_ambient(name, duration=800, order=order, events=events, random_state=0)
    blocks = {t: A.iloc[2:, :2] for t, A in stream(to_coi(data), 10, beta=10, w=0.2).items()}
    old, new = (
        change_reference(stretch.state_matrix, "coi", data.inertia).iloc[2:, :2]
        for stretch in data.stretches
    )
    ax.plot(distances(blocks, old, new, trip=300), label="to the truth")
    ax.plot(distances(blocks, old, old, trip=300), "--", label="to the matrix before the trip")
    ax.set(xlabel="time (s)", title=title, ylim=(0, 100))
axes[0].set_ylabel("distance (%)")
axes[0].legend()

# %%
# Example IV: the 145-bus system
# ------------------------------
# Line 117-118 trips. The paper's curves end near 8 % and 25 %. It gives no damping, on which the
# first depends, so this is the variant of the system that has its own.

grid = load_grid("ieee145_pst")
tripped = grid.without_line(117, 118)
data = make_ieee145(grid, duration=1200, events={400: tripped}, engine="linear", random_state=0)
frame = to_coi(data)
estimates = stream(frame, step=50, w=0.3)
old, stale = grid.state_matrix("coi"), grid.state_matrix("coi", angles=frame.loc[600:])

fig, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.plot(distances(estimates, old, tripped.state_matrix("coi")), label="to the truth")
ax.plot(distances(estimates, old, stale), "--", label="to the model")
ax.set(xlabel="time (s)", ylabel="distance (%)", ylim=(0, None), title="Figure 13")
ax.legend()
plt.show()
