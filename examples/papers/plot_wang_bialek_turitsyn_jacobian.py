"""
Wang, Bialek and Turitsyn: the Jacobian from the covariance
===========================================================

The case studies of "PMU-Based Estimation of Dynamic State Jacobian Matrix and Dynamic System
State Matrix in Ambient Conditions". As in the paper, records have 10 frames a second and σ = 0.01,
and the estimate is equation (12), which is ``exact=False`` here.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skpmu import DampingEstimator, LyapunovJacobian
from skpmu.datasets import make_ambient
from skpmu.grid import load_grid
from skpmu.metrics import relative_error
from skpmu.model_selection import track
from skpmu.plotting import EigenvalueDisplay, MatrixDifferenceDisplay
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine


def simulate(grid, duration, **options):
    return make_ambient(grid, duration=duration, rate=10, random_state=0, **options)


def fit(frame, grid):
    model = LyapunovJacobian(grid.inertia, grid.damping, exact=False, plain=True)
    return make_pipeline(CenterOfInertia(grid.inertia), model).fit(frame)[-1]


def report(case, jacobian, state_matrix, grid, published):
    in_j = relative_error(jacobian, grid.jacobian("coi"))
    in_a = relative_error(state_matrix, grid.state_matrix("coi"))
    print(f"{case:<22} error in J {in_j:6.2%}, in A {in_a:6.2%}   (paper: {published})")


def report_fit(case, frame, grid, published):
    model = fit(frame, grid)
    report(case, model.jacobian_, model.state_matrix_, grid, published)


def report_stale(old, frame, grid, published):
    """The model that missed the event, at the measured angles."""
    stale = old.jacobian("coi", angles=frame), old.state_matrix("coi", angles=frame)
    report("stale model", *stale, grid, published)


# %%
# Example I: a line trips on the 9-bus system
# -------------------------------------------
# The paper names line 3-9, which would island a machine. Its matrices are those of line 5-7.

wscc = load_grid("wscc9_paper")
tripped = wscc.without_line(5, 7)
frame = simulate(wscc, 1000, events={500: tripped}).frame

report_fit("before the trip", frame.loc[:499.9], wscc, "3.32 %, 4.35 %")
report_fit("after the trip", frame.loc[510:], tripped, "5.15 %, 3.86 %")
report_stale(wscc, frame.loc[510:], tripped, "22.62 %, 21.32 %")
print("Estimate after the trip, (32):", fit(frame.loc[510:], wscc).jacobian_.round(3), sep="\n")

coi = CenterOfInertia(wscc.inertia).fit_transform(frame)
distance = track(
    LyapunovJacobian(wscc.inertia, exact=False, plain=True), coi, window=300, step=2
).distance_to(wscc)

fig, axes = plt.subplots(3, sharex=True, figsize=(7, 7), layout="constrained")
axes[0].plot(coi["delta_G1@coi"], linewidth=0.5)
axes[0].set(ylabel="δ₁ (rad)", title="Figure 1: G1 against the centre of inertia")
axes[1].plot(coi["omega_G1@coi"], linewidth=0.5)
axes[1].set(ylabel="ω₁ (rad/s)")
axes[2].plot(100 * distance)
axes[2].axvspan(500, 800, color="0.9", label="the window spans the trip")
axes[2].set(xlabel="time (s)", ylabel="distance (%)")
axes[2].set_title("Figure 2: from the model to the estimate of the last 300 s")
axes[2].legend(loc="lower right")

# %%
# Examples II and III: where the 39-bus system changed
# ----------------------------------------------------
# Lines 1-2 and 2-25, near G1 and G8, are out. The stale model errs at those two machines, and
# they still stand out without a PMU at G9.

ieee39 = load_grid("ieee39_paper")
tripped = ieee39.without_line(1, 2).without_line(2, 25)
record = simulate(tripped, 1000).frame
frame = record.loc[:499.9]
noisy = simulate(tripped, 500, sensor_noise=1e-3).frame

report_fit("estimate", frame, tripped, "4.10 %, 4.20 %")
report_fit("with sensor noise", noisy, tripped, "5.97 %, 5.96 %")
report_stale(ieee39, frame, tripped, "18.90 %, 18.58 %")

fewer = ReferenceMachine("G10").fit_transform(frame.drop(columns=["delta_G9", "omega_G9"]))
differences = {
    "Figure 4: stale model − truth": ieee39.jacobian("coi", angles=frame) - tripped.jacobian("coi"),
    "Figure 4: estimate − truth": fit(frame, tripped).jacobian_ - tripped.jacobian("coi"),
}
part = LyapunovJacobian(ieee39.inertia, exact=False, plain=True).fit(fewer).jacobian_
stale = ieee39.jacobian("G10", angles=fewer).loc[part.index, part.columns]
differences["Figure 5: estimate − stale, no G9"] = part - stale

limit = max(difference.abs().max(axis=None) for difference in differences.values())
fig, axes = plt.subplots(1, 3, figsize=(15, 4.4), layout="constrained")
for ax, (title, difference) in zip(axes, differences.items(), strict=True):
    MatrixDifferenceDisplay(difference).plot(ax=ax, limit=limit)
    ax.set_title(title)

# %%
# Window length
# -------------

windows = np.array([10, 20, 50, 100, 200, 300, 500, 700, 1000])
errors = [
    100 * relative_error(fit(record.iloc[: 10 * n], tripped).jacobian_, tripped.jacobian("coi"))
    for n in windows
]
fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(windows, errors, "o-")
ax.set(xlabel="window (s)", ylabel="error in J (%)", ylim=(0, None), title="Figure 6")

# %%
# Third-order machines with voltage regulators
# --------------------------------------------
# The paper's (36) and (37) are the block of G2 and G3, over absolute angles.

data = simulate("wscc9_paper_avr", 200, order=3, loads="power")
block = (
    LyapunovJacobian(data.inertia, exact=False, plain=True).fit(data.frame).jacobian_.iloc[1:, 1:]
)
print(pd.concat({"(36) estimate": block, "(37) truth": data.jacobian.iloc[1:, 1:]}).round(3))
print(f"error in J {relative_error(block, data.jacobian):.2%}   (paper: 4.93 %)")

# %%
# Table I: damping
# ----------------

data = simulate("ieee39_paper_damping", 500, engine="linear")
damping = (
    DampingEstimator(data.inertia, data.noise, exact=False, plain=True).fit(data.frame).damping_
)
table = pd.DataFrame({"actual": data.damping, "estimate": damping})
table["error (%)"] = 100 * (damping / data.damping - 1).abs()
table["paper"] = [12.25, 8.38, 10.02, 7.78, 7.89, 10.34, 7.92, 6.79, 13.61, 20.34]
print(table.round(2))

# %%
# The critical eigenvalue
# -----------------------
# D/M differs between these machines, so the paper's centre-of-inertia model is not an exact
# reduction of the swing equations that made the record. The fit is on absolute angles for that
# reason, and it finds their critical eigenvalue, which is nearer to zero than the paper's.

stressed = load_grid("ieee39_paper_stability").without_line(2, 25).without_line(1, 39)
data = simulate(stressed, 500)
model = LyapunovJacobian(data.inertia, data.damping, exact=False, plain=True).fit(data.frame)
spectra = {
    "estimate": model.modes_["eigenvalue"].to_numpy(),
    "swing equations": data.modes["eigenvalue"].to_numpy(),
    "the paper's model": np.linalg.eigvals(stressed.state_matrix("coi", papers=True)),
}
for name, eigenvalues in spectra.items():
    print(f"critical eigenvalue, {name}: {eigenvalues.real.max():.3f}")

display = EigenvalueDisplay(model.modes_, truth=data.modes).plot(damping_ratios=(0.1, 0.2))
display.ax_.set_title("Figure 7")
plt.show()
