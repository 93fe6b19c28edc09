"""
How long must I record?
=======================

The Cramér-Rao bound answers from a model of the grid, or from a short pilot record.
"""

import matplotlib.pyplot as plt
import numpy as np

from skpmu import MaxLikelihoodA
from skpmu.datasets import make_ieee39
from skpmu.model_selection import required_duration

data = make_ieee39(duration=120, random_state=0)
systems = {"from the model": data, "from a pilot of 120 s": MaxLikelihoodA().fit(data.frame)}

errors = np.geomspace(0.01, 0.1, 10)
_, ax = plt.subplots(layout="constrained")
for name, system in systems.items():
    minutes = [required_duration(system, matrix_error=error) / 60 for error in errors]
    ax.loglog(100 * errors, minutes, label=name)
    seconds = required_duration(system, damping_se=0.01)
    print(f"Every damping ratio to one point, {name}: {seconds:.0f} s")
ax.set_xticks([1, 2, 5, 10], labels=["1", "2", "5", "10"])
ax.set_xticks([], minor=True)
ax.set(xlabel="Error in the state matrix (%)", ylabel="Record needed (min)")
ax.legend()
plt.show()
