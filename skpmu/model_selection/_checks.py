"""The single checks of a diagnosis.

Each asks for an effect that is large enough to matter as well as too large to be chance, so that
a long record is not faulted for a trifle.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.estimators.forced._finder import USUAL_HZ, Oscillation, lowest_testable
from skpmu.frame._channels import is_angle, listed, quantities_of
from skpmu.frame._layout import StateLayout
from skpmu.frame._working import working_coordinates
from skpmu.model_selection._statistics import (
    angle_rate_fit,
    level_shift,
    serial_correlation,
)
from skpmu.numerics._disturbances import find_disturbances
from skpmu.numerics._unwrap import unwrap_channels

_FALSE_ALARMS = 0.005
_LEAST_CORRELATION = 0.05
_UNDRIVEN = 0.1  # error relative to its steps, as a share of the least predictable machine's
_LEAST_SECONDS = 10.0


class CheckResult(NamedTuple):
    """The outcome of one check; `cause` is a key for the advice."""

    passed: bool
    statistic: float
    message: str
    cause: str = ""
    checked: bool = True


def not_checked(reason: str) -> CheckResult:
    """A check that could not run has not passed."""
    return CheckResult(False, np.nan, f"Not checked: {reason}.", "unchecked", checked=False)


class Signals(NamedTuple):
    """One record with a row for every frame, its angles unwrapped, and each row's stamp."""

    values: Array
    columns: Sequence[Hashable]
    dt: float
    rows: Array
    index: pd.Index

    @classmethod
    def of(
        cls, values: Array, columns: Sequence[Hashable], dt: float, rows: Array, index: pd.Index
    ) -> "Signals":
        if (angles := is_angle(columns)).any():
            values = np.array(values)
            values[:, angles] = unwrap_channels(values[:, angles])[0]
        return cls(values, columns, dt, rows, index)

    def stamp(self, row: int) -> Any:
        return self.index[min(np.searchsorted(self.rows, row), len(self.index) - 1)]


def whiteness(residuals: list[Array], signals: list[Signals], layout: StateLayout) -> CheckResult:
    """Are the one-step errors of the speeds uncorrelated in time?

    A machine that no load drives is predicted almost exactly. What is left there is the fit's own
    sampling error, which is never white, so such a machine is not judged.
    """
    n, dt = layout.n_angles, signals[0].dt
    n_lags = int(np.clip(round(1 / dt), 5, 50))
    residuals = [errors[:, n:] for errors in residuals]
    correlations, p_values = serial_correlation(residuals, n_lags)
    steps = [np.diff(record.values[:, n:], axis=0) for record in signals]
    unexplained = np.divide(*(np.nanstd(np.vstack(x), axis=0) for x in (residuals, steps)))
    correlations = correlations * (unexplained >= _UNDRIVEN * unexplained.max())
    sizes = np.sqrt((correlations**2).sum(axis=0))
    flagged = (p_values < _FALSE_ALARMS / len(p_values)) & (sizes > _LEAST_CORRELATION)
    worst = int(np.argmax(sizes * flagged if flagged.any() else sizes))
    at = int(np.argmax(np.abs(correlations[:, worst])))
    largest = float(correlations[at, worst])
    if not flagged.any():
        return CheckResult(True, largest, "The prediction errors are white.")
    noisy = at == 0 and largest < 0
    return CheckResult(
        False,
        largest,
        f"The prediction errors of {listed([layout.columns[n + worst]])} are correlated in "
        f"time ({largest:+.2f} at {(at + 1) * dt:.3g} s), as "
        + ("sensor noise makes them. " if noisy else "coloured loads or hidden states make them. ")
        + "That biases the fit, and more data will not cure it.",
        "noise" if noisy else "colour",
    )


def kinematics(signals: list[Signals], layout: StateLayout, matrix: Array | None) -> CheckResult:
    """Are the speeds the rates of the angles, in the data and in the fitted matrix?"""
    n, longest = layout.n_angles, max(signals, key=lambda record: len(record.values))
    angles, speeds = longest.values[:, :n], longest.values[:, n : 2 * n]
    if layout.is_absolute:
        angles, speeds = (part - part.mean(axis=1, keepdims=True) for part in (angles, speeds))
    gain, delay = angle_rate_fit(angles, speeds, longest.dt, max(round(0.1 / longest.dt), 1))
    if np.isnan(gain):
        return not_checked("too few successive rows are complete")
    # A delay lowers the gain as well, though not by a change of units.
    is_late = abs(delay) > max(0.015, 0.6 * longest.dt) and 0.3 < gain < 1.3
    # Modes near the Nyquist frequency raise it a little; wrong units, at least twofold.
    if abs(gain - 1) > 0.3 and not is_late:
        message = (
            f"The angles turn at {gain:.3g} times the speeds. Angles must be in rad and speeds in "
            "electrical rad/s; a very noisy speed does this too."
        )
        return CheckResult(False, abs(gain - 1), message, "speeds")
    if is_late:
        message = (
            f"The speeds {'lag' if delay > 0 else 'lead'} the angles by about "
            f"{abs(delay) * 1e3:.0f} ms, as a PMU's reported frequency does."
        )
        return CheckResult(False, abs(gain - 1), message, "speeds")
    if matrix is not None:
        excess = np.linalg.norm(matrix[:n] - np.eye(n, len(matrix), n)) / np.linalg.norm(matrix)
        if excess > 0.03:
            message = (
                f"The fitted matrix breaks dδ/dt = ω by {excess:.0%} of its norm, as noise on the "
                "measured angles makes it do."
            )
            return CheckResult(False, float(excess), message, "noise")
    return CheckResult(True, abs(gain - 1), "The speeds are the rates of the angles.")


def disturbances(record: Signals, oscillations: list[Oscillation]) -> list[Any]:
    """The stamps at which a disturbance starts."""
    values, dt = record.values, record.dt
    bursts = [(one.start / dt, one.stop / dt, one.frequency) for one in oscillations]
    found = find_disturbances(values, dt, quantities_of(record.columns), bursts=bursts)
    return [record.stamp(event.start) for event in found]


def stationarity(
    signals: list[Signals], layout: StateLayout | None, onsets: list[Any]
) -> CheckResult:
    """Is the record free of disturbances and, for rotor states, at one operating point?"""
    if onsets:
        stamps = ", ".join(f"{t:.1f} s" if isinstance(t, float) else str(t) for t in onsets[:3])
        more = f" and {len(onsets) - 3} more" if len(onsets) > 3 else ""
        message = f"A disturbance starts at {stamps}{more}, so the record is not all ambient."
        return CheckResult(False, np.nan, message, "change")
    largest = np.nan
    if max(len(record.values) * record.dt for record in signals) < _LEAST_SECONDS:
        return not_checked("the record is too short to show that it is ambient")
    if layout is not None and layout.machines:
        n_relative = layout.n_angles - layout.is_absolute
        for record in signals:
            relative = working_coordinates(layout).series(record.values)[:, :n_relative]
            shift, slowness, channel = level_shift(relative, record.dt)
            largest = np.fmax(largest, shift)
            if shift > 2 + 4 * slowness:
                message = (
                    f"The operating point moves by {shift:.1f} times the ambient spread, most "
                    f"clearly in {listed([layout.columns[channel]])}."
                )
                return CheckResult(False, shift, message, "change")
    return CheckResult(True, float(largest), "No disturbance is seen.")


def conditioning(signals: list[Signals], layout: StateLayout, estimator: Any) -> CheckResult:
    """Do the data determine the matrix?"""
    working = working_coordinates(layout)
    rows = [working.series(record.values)[:, : working.n_regressors] for record in signals]
    rows = [part[~np.isnan(part).any(axis=1)] for part in rows]
    centred = np.vstack([part - part.mean(axis=0) for part in rows if len(part)])
    condition = float(np.linalg.cond(np.atleast_2d(np.corrcoef(centred.T))))
    if condition > 1e8:
        message = (
            f"Some channels nearly repeat others (condition number {condition:.1e}), so the "
            "entries that tell them apart are arbitrary."
        )
        return CheckResult(False, condition, message, "information")
    if (seconds := len(centred) * signals[0].dt) < _LEAST_SECONDS:
        message = f"{seconds:.1f} s of data hold too few swings for a matrix or its error bars."
        return CheckResult(False, condition, message, "information")
    if hasattr(estimator, "standard_errors_") and hasattr(estimator, "state_matrix_"):
        error = np.linalg.norm(estimator.standard_errors_) / np.linalg.norm(estimator.state_matrix_)
        if error > 0.3:
            message = f"Sampling error alone is about {error:.0%} of the matrix."
            return CheckResult(False, condition, message, "information")
    return CheckResult(True, condition, "The channels are distinct enough to determine the fit.")


def sustained_line(frequencies: list[float], seconds: float) -> CheckResult:
    """Is a record of this length free of forced or undamped oscillations?"""
    if not frequencies:
        if (lowest := lowest_testable(seconds)) > USUAL_HZ:
            return not_checked(f"the record is too short to show one below {lowest:.2g} Hz")
        return CheckResult(True, np.nan, "There is no sustained oscillation.")
    listed = list(dict.fromkeys(f"{frequency:.2f}" for frequency in frequencies))
    message = (
        f"There is a sustained oscillation at {', '.join(listed[:4])} Hz. It is forced or "
        "undamped, and a state matrix would take it for a mode without damping."
    )
    return CheckResult(False, frequencies[0], message, "line")
