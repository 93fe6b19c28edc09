"""
Can I get the state matrix from terminal phasors?
=================================================

A PMU measures voltage and current, not the rotor. Given each machine's transient reactance,
``RotorState`` finds the rotor angle behind it and differentiates that for the speed. How it
differentiates matters: after a plain central difference, a one-lag estimator reads about half the
damping.
"""

import matplotlib.pyplot as plt
from sklearn.pipeline import make_pipeline

from skpmu import RegressionTheoremA
from skpmu.datasets import make_wscc9
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.plotting import EigenvalueDisplay
from skpmu.preprocessing import CenterOfInertia, RotorState

data = make_wscc9(duration=600, phasors=True, random_state=0)
phasors = data.frame.filter(regex="^(vm|va|im|ia)_")
truth = change_reference(data.state_matrix, "coi", data.inertia)

_, ax = plt.subplots(layout="constrained")
for difference in ("matched", "central"):
    model = make_pipeline(
        RotorState(data.grid.reactance, difference=difference),
        CenterOfInertia(data.inertia),
        RegressionTheoremA(),
    ).fit(phasors)
    print(f"{difference}: error in A {relative_error(model[-1].state_matrix_, truth):.1%}")
    EigenvalueDisplay.from_estimator(
        model, truth=truth if difference == "matched" else None, name=difference, ax=ax
    )
plt.show()
