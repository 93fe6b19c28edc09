"""
Which estimator is best, and on how much data?
==============================================

Three estimators on the 9-, 39- and 145-bus systems. Few seeds keep this quick, and the largest
system gets one; ``n_jobs`` spreads a larger study over cores or a cluster.
"""

import matplotlib.pyplot as plt
import pandas as pd

from skpmu import LyapunovJacobian, RegressionTheoremA, StructuredA
from skpmu.model_selection import compare_estimators
from skpmu.plotting import ErrorDisplay

estimators = {
    "RegressionTheoremA": RegressionTheoremA(),
    "LyapunovJacobian": lambda data: LyapunovJacobian(data.inertia, data.damping),
    "StructuredA": lambda data: StructuredA(data.inertia),
}
results = pd.concat(
    [
        compare_estimators(estimators, ["wscc9", "ieee39"], windows=[100, 200, 400], seeds=5),
        compare_estimators(estimators, ["ieee145"], windows=[100, 400], seeds=1),
    ]
)
print(results.pivot_table("matrix_error", ["system", "window"], "estimator", "median").round(3))

ErrorDisplay.from_results(results)
plt.show()
