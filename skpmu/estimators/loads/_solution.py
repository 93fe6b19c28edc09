"""From the loads' moments to their time constants, with the checks that go with it."""

from dataclasses import dataclass

import numpy as np

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.estimators.loads._equation import (
    FEWEST_PAIRS,
    LONG_RECORD,
    LoadFit,
    fit_load,
    rate_of,
    variance_formula,
)
from skpmu.estimators.loads._sums import LoadLayout
from skpmu.estimators.loads._variogram import Variogram
from skpmu.frame._channels import listed
from skpmu.frame._phasors import check_per_unit
from skpmu.frame._time import NO_PERIOD

_LARGEST_CONFLICT = 4.5  # standard deviations, which chance does not reach among hundreds of loads
_LARGEST_COLOUR = 0.03  # a long record finds smaller correlations, which hardly bias tau
_LARGEST_RELATIVE_ERROR = 1 / 3  # beyond it, three standard errors reach zero


@dataclass(frozen=True)
class LoadSolution:
    """Each array has an entry for each g and then for each b.

    The expected step of g is ``-gain * (P - power)``, with errors of `step_variance`.
    """

    tau: Array
    standard_errors: Array
    gain: Array
    power: Array
    step_variance: Array
    dt: float

    def expected_steps(self, series: Array) -> Array:
        """The expected change of g and b after each row of `LoadLayout.series`."""
        n = len(self.tau)
        return -self.gain * (series[:, n : 2 * n] - self.power)


def solve_loads(
    layout: LoadLayout, sums: list[Variogram], dt: float | None, noise: Array, method: str
) -> LoadSolution:
    """Check the moments and fit them; `noise` is NaN where it is unknown."""
    *by_load, joint = sums
    _check_data(layout, by_load, joint, 1 if method == "variance" else 3)
    if dt is None:
        raise ValueError(NO_PERIOD)
    equations = [(load, [state, state + 2]) for state in (0, 1) for load in by_load]
    voltage = np.array([load.mean[4] for load, _ in equations])
    if method == "variance":
        tau, errors = _by_variance(joint, voltage, noise, dt)
        slope = voltage**2
    else:
        fits = [fit_load(*eq, v, dt, n) for eq, v, n in zip(equations, voltage, noise, strict=True)]
        tau, errors, slope = np.array(fits).T[:3]
        _warn_of_misfit(layout.states, fits)
    _warn(
        "undetermined",
        layout.states,
        ~(errors < _LARGEST_RELATIVE_ERROR * tau),
        "The data barely tell the time constant of {}; it is NaN where they show no relaxation.",
        "Record for longer, or use the likelihood with noise_p and noise_q.",
    )
    a = np.nan_to_num(rate_of(tau, slope, dt))
    gain = a / (1 + a * slope / 2)
    power = np.array([load.mean[channels[1]] for load, channels in equations])
    variance = [_step_variance(*eq, k) for eq, k in zip(equations, gain, strict=True)]
    return LoadSolution(tau, errors, gain, power, np.array(variance), dt)


def _check_data(layout: LoadLayout, by_load: list[Variogram], joint: Variogram, lags: int) -> None:
    for name, load in zip(layout.loads, by_load, strict=True):
        if load.counts[: lags + 1].min() < FEWEST_PAIRS:
            raise ValueError(
                f"Too few rows for load {name!r}: {load.counts[0]:.0f} sample(s), of which "
                f"{load.counts[1]:.0f} follow another. It takes {FEWEST_PAIRS + lags} consecutive "
                "frames at the least, and a record of many time constants."
            )
    check_per_unit(
        np.array([[load.mean[4] for load in by_load]]),
        layout.loads,
        "Pass voltages in per unit, with their mean: LoadAdmittance converts volts and amperes.",
    )
    spread = np.sqrt([np.diag(load.within)[:2] / load.counts[0] for load in by_load])
    size = np.array([np.abs(load.mean[:2]).sum() for load in by_load])
    if (constant := (spread <= 1e-12 * size[:, None]).T.ravel()).any():
        raise ValueError(
            f"Channel(s) {listed(np.array(layout.states)[constant])} are constant, so they have no "
            "time constant. Drop the columns of loads that do not fluctuate."
        )
    if joint.counts[0] >= FEWEST_PAIRS:
        scale = np.sqrt(np.diag(joint.within))
        copies = np.argwhere(
            np.triu(np.abs(joint.within) > (1 - 1e-12) * np.outer(scale, scale), 1)
        )
        if len(copies):
            raise ValueError(
                f"Channels {listed(layout.states[at] for at in copies[0])} are duplicates, up to a "
                "factor. Drop one of the loads, or check the columns' names."
            )


def _by_variance(joint: Variogram, voltage: Array, noise: Array, dt: float) -> tuple[Array, Array]:
    n_rows = joint.counts[0]
    if n_rows < max(FEWEST_PAIRS, len(noise)):
        raise ValueError(
            f"Too few rows in which every load has a value: {n_rows:.0f}. Drop the load with the "
            "most gaps, or use method='likelihood', which fits each load alone."
        )

    def formula(covariance: Array) -> Array:
        halves = np.split(np.arange(len(noise)), 2)
        return np.concatenate(
            [variance_formula(covariance[np.ix_(h, h)], voltage[h], noise[h]) for h in halves]
        )

    tau = formula(joint.within / (n_rows - joint.n_records))
    if joint.n_records > 1:
        short = joint.record_length * dt < LONG_RECORD * tau
        tau = np.where(short, formula(joint.rows.covariance), tau)
    # The sampling variance of the variance of a first-order process.
    return tau, tau * np.sqrt(2 / (n_rows * np.tanh(voltage**2 * dt / tau)))


def _step_variance(load: Variogram, channels: list[int], gain: float) -> float:
    now, later = load.covariances(channels, common_mean=False)[:2]
    step = 2 * (now[0, 0] - later[0, 0])
    return float(step + 2 * gain * (later[0, 1] - now[0, 1]) + gain**2 * now[1, 1])


def _warn_of_misfit(states: list[str], fits: list[LoadFit]) -> None:
    coloured = np.array([fit.colour > _LARGEST_COLOUR for fit in fits])
    _warn(
        "load_misfit",
        states,
        coloured,
        "The first-order load equation with white noise does not describe {}, so tau_ and its "
        "standard error do not hold there.",
        "The site may be no load, or its noise coloured.",
    )
    _warn(
        "noise_level",
        states,
        np.array([fit.conflict > _LARGEST_CONFLICT for fit in fits]) & ~coloured,
        "The noise level given for {} contradicts the rate at which it relaxes.",
        "Check that it is Ps times sigma in per unit. If the demand moved, pass steady pieces as "
        "a list.",
    )


def _warn(kind: str, states: list[str], affected: Array, statement: str, remedy: str) -> None:
    if affected.any():
        names = np.array(states)[affected].tolist()
        voice(Doubt(kind, statement.format(listed(names)), remedy, figures={"channels": names}))
