"""
Can I get the state matrix from terminal phasors?
=================================================

A PMU measures voltage and current, not the rotor. Given each machine's transient reactance,
``RotorState`` finds the rotor angle behind it and differentiates that for the speed. A central
difference smooths the speed, and the published form of the regression theorem then reads about half
the damping. The default form corrects for it.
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
for name, plain in (("default", False), ("plain", True)):
    model = make_pipeline(
        RotorState(data.grid.reactance, difference="central"),
        CenterOfInertia(data.inertia),
        RegressionTheoremA(plain=plain),
    ).fit(phasors)
    print(f"{name}: error in A {relative_error(model[-1].state_matrix_, truth):.1%}")
    EigenvalueDisplay.from_estimator(model, truth=None if plain else truth, name=name, ax=ax)
plt.show()
