"""
Wang and Turitsyn: a reactance changes unseen
=============================================

The case study of "PMU-Based Estimation of Dynamic State Jacobian Matrix". The transient reactance
of G1 on the 9-bus system triples at 300 s, and the model is not told. Each estimate is the paper's
(15) on 300 s, under power noise of 0.01 p.u.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skpmu import LyapunovJacobian
from skpmu.datasets import make_ambient
from skpmu.grid import load_grid
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia

grid = load_grid("wscc9_paper")
changed = grid.with_reactance({"G1": 0.1824})
data = make_ambient(
    grid, duration=610, rate=100, power_noise=0.01, events={300.01: changed}, random_state=0
)
frame = CenterOfInertia(grid.inertia).fit_transform(data.frame)

fig, axes = plt.subplots(2, 2, sharex=True, figsize=(9, 5), layout="constrained")
labels = ["δ₁ (rad)", "δ₂ (rad)", "ω₁ (rad/s)", "ω₂ (rad/s)"]
for ax, column, label in zip(axes.flat, frame, labels, strict=True):
    ax.plot(frame[column], linewidth=0.5)
    ax.set_ylabel(label)
fig.supxlabel("time (s)", fontsize="medium")
fig.suptitle("Figure 1: G1 and G2 against the centre of inertia")

# %%
# The matrices (23), (24) and (27) to (29).

before, after = (
    LyapunovJacobian(grid.inertia, grid.damping, exact=False, plain=True).fit(part)
    for part in (frame.loc[:300], frame.loc[310:])
)
angles = frame.loc[310:]
jacobians = {
    "(23) truth before": grid.jacobian("coi"),
    "(24) estimate before": before.jacobian_,
    "(27) stale model": grid.jacobian("coi", angles=angles),
    "(28) truth after": changed.jacobian("coi"),
    "(29) estimate after": after.jacobian_,
}
print(pd.concat(jacobians).round(3))

# %%
# The estimate follows the change, and the stale model does not. The paper prints 0.34 % for A
# before the change, but its own (24) gives ten times that.

stale = jacobians["(27) stale model"], grid.state_matrix("coi", angles=angles)
for case, (J, A), truth, published in [
    ("estimate before", (before.jacobian_, before.state_matrix_), grid, "3.25 %, 0.34 %"),
    ("estimate after", (after.jacobian_, after.state_matrix_), changed, "4.45 %, 5.33 %"),
    ("stale model", stale, changed, "28.13 %, 22.37 %"),
]:
    in_j = relative_error(J, truth.jacobian("coi"))
    in_a = relative_error(A, truth.state_matrix("coi"))
    print(f"{case:<16} error in J {in_j:6.2%}, in A {in_a:6.2%}   (paper: {published})")
plt.show()
