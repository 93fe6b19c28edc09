"""
What are my grid's state matrix and modes?
==========================================

Ten minutes of ambient angles and speeds, and no disturbance, give the state matrix of the
39-bus system, its modes and its machines' damping.
"""

import matplotlib.pyplot as plt

from skpmu import StructuredA
from skpmu.datasets import make_ieee39
from skpmu.metrics import relative_error
from skpmu.model_selection import diagnose
from skpmu.plotting import EigenvalueDisplay, ModeShapeDisplay

data = make_ieee39(duration=600, sensor_noise=1e-3, random_state=0)
model = StructuredA(data.inertia).fit(data.frame)

print(f"Error in the state matrix: {relative_error(model.state_matrix_, data.state_matrix):.1%}")
print(model.modes_.drop(columns="eigenvalue").round(4))
print(model.damping_.to_frame("estimated D").assign(true=data.damping).round(3))

# %%
# A real record has no truth to compare with, so ask whether the fit's assumptions hold.

print(diagnose(model, data.frame))

# %%
# The slowest oscillation is that of G10, the large equivalent, against all the others.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
EigenvalueDisplay.from_estimator(model, truth=data.modes, ax=left)
ModeShapeDisplay.from_estimator(model, mode=1, ax=right)
plt.show()
