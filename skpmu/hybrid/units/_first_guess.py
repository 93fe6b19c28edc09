"""A machine's reactance and inertia, roughly, from the spectra at its terminal."""

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.identify._bands import Samples
from skpmu.hybrid.identify._fourier import ACTIVE, MAGNITUDE, REACTIVE
from skpmu.hybrid.units._machine import Machine
from skpmu.hybrid.units._machine_prior import usual_machine
from skpmu.numerics._unwrap import TURN

# 2 H x'd is the same on any base, and between these for nearly every machine.
_INERTIA_BY_REACTANCE = (1.2, 7.0)


def first_guess(samples: Samples, voltage: float, power: complex, frequency: float) -> Machine:
    """A usual machine of the reactance and the inertia that the spectra suggest."""
    omega, count = (x[samples.count > 0] for x in (samples.bands.centres, samples.count))
    spectrum = samples.spectrum.real[samples.count > 0]
    # To changes faster than its controls, the machine is a reactance. Bands count by how far they
    # stand above the noise.
    level = spectrum[:, REACTIVE, REACTIVE]
    weights = (omega > 2) * np.clip(level / samples.top[REACTIVE, REACTIVE] / 10, 0, 1) ** 2
    fast = np.tensordot(weights * count / level, spectrum, 1)
    slope = np.linalg.lstsq(fast[ACTIVE:, ACTIVE:], fast[ACTIVE:, MAGNITUDE])[0]
    reactance = float(np.hypot(*slope)) * voltage**2
    slow = np.average(spectrum, 0, count * (omega < omega[-1] / 3))
    classical = _classical_reactance(slow, samples.top, voltage, power, reactance)
    reactance = classical or reactance
    # Below its swings it is a mass, unless its own turbine is what drives the grid.
    rotor = np.array([1, 0, reactance / voltage**2, 0])
    masses = np.sqrt(spectrum[:, ACTIVE, ACTIVE] / (spectrum @ rotor @ rotor)) / omega**2
    inertia = np.median(masses[(omega > 1.2) & (omega < 5)])
    inertia = np.clip(inertia, *np.divide(_INERTIA_BY_REACTANCE, TURN * frequency * reactance))
    return usual_machine(
        voltage, power, reactance, float(inertia), "classical" if classical else "usual"
    )


def _classical_reactance(
    spectrum: Array, noise: Array, voltage: float, power: complex, near: float
) -> float | None:
    """The reactance behind which the voltage stands still, as in a classical simulation."""
    x, squared = near * np.geomspace(0.1, 10, 2000), voltage**2
    parts = [0 * x, squared**2 - (x * abs(power)) ** 2, x * x * power.real]
    weights = np.array([*parts, x * (squared + x * power.imag)])
    weights /= voltage * np.abs(squared + 1j * x * np.conj(power))
    change, by_noise = (np.sum(c @ weights * weights, axis=0) for c in (spectrum, noise))
    # Still to 3 % of the drop, which must stand well above the sensors' noise.
    best = int(np.argmin(change))
    drop = x[best] ** 2 * spectrum[REACTIVE, REACTIVE]
    return x[best] if change[best] < min(1.2 * by_noise[best] + 1e-3 * drop, drop / 30) else None
