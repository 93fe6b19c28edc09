"""
What if the sensors are noisy and the loads are coloured?
=========================================================

The regression theorem assumes white load noise. Here the sensors have a noise of 1e-3 and the loads
a correlation time of 1 s. The default form refuses such a record, and the plain form fails.
:class:`~skpmu.StructuredA` finds both effects in the data and allows for them.
"""

import matplotlib.pyplot as plt

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39
from skpmu.metrics import relative_error

data = make_ieee39(sensor_noise=1e-3, correlation_time=1.0, random_state=0)
train, test = data.frame.loc[:500], data.frame.loc[500:]
one_lag = RegressionTheoremA(plain=True).fit(train)
structured = StructuredA(data.inertia).fit(train)

print(f"Sensor noise found: {structured.sensor_noise_.median():.1e}")
print(f"Correlation time found: {structured.correlation_time_:.2f} s")

# %%
# The held-out score needs no truth, and ranks the two as their errors do.

for model in (one_lag, structured):
    error = relative_error(model.state_matrix_, data.state_matrix)
    print(f"{type(model).__name__:18} error {error:6.1%}   score {model.score(test):.1f}")

# %%
# The modes, with 95 % intervals for ``StructuredA``.

true, naive, found = (
    modes.query("frequency_hz > 0") for modes in (data.modes, one_lag.modes_, structured.modes_)
)
_, ax = plt.subplots(layout="constrained")
ax.plot(true["frequency_hz"], 100 * true["damping_ratio"], "k+", markersize=12, label="true")
ax.plot(naive["frequency_hz"], 100 * naive["damping_ratio"], "C1s", label="RegressionTheoremA")
ax.errorbar(
    found["frequency_hz"],
    100 * found["damping_ratio"],
    xerr=1.96 * found["frequency_se"],
    yerr=196 * found["damping_se"],
    fmt="C0.",
    label="StructuredA",
)
ax.set(xlabel="frequency (Hz)", ylabel="damping ratio (%)")
ax.legend()
plt.show()
