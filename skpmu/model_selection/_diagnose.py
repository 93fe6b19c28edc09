"""Whether a fit's assumptions hold, in plain words."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from skpmu import _released
from skpmu._typing import Array, Frames
from skpmu.estimators.forced._finder import find_oscillations
from skpmu.estimators.modes._estimator import ModeEstimator
from skpmu.estimators.moments._estimator import MomentEstimator
from skpmu.estimators.moments._given import one_step_errors
from skpmu.estimators.swing._estimator import StructuredA
from skpmu.frame._chunks import index_of
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import as_records, columns_of, each_record, numeric_columns
from skpmu.model_selection import _checks
from skpmu.model_selection._checks import CheckResult, Signals
from skpmu.model_selection._fitted import as_fitted, check_fitted, result_of, split_model

# Longer gaps are shortened to this many seconds, which no check looks across.
_LONGEST_GAP = 60.0
# To a swing model a faster line is sensor noise, which the whiteness check judges.
_SWING_BAND_HZ = 4.0
_NOT_CHECKED = "not checked"


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of :func:`diagnose`; print it to read it.

    Attributes
    ----------
    checks : DataFrame
        A row for each check that applies, with ``passed``, ``statistic``, ``message``,
        ``checked`` and, if it did not pass, a one-word ``cause``. A check that could not run is
        neither checked nor passed.
    recommended : str
        The name of the estimator to use on this record.
    advice : str
        What to do, in a sentence or two.
    disturbances : list
        The stamps at which a disturbance starts.
    """

    checks: pd.DataFrame
    recommended: str
    advice: str
    disturbances: list[Any]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return bool(self.checks["passed"].all())

    @property
    def causes(self) -> set[str]:
        """The ``cause`` of each check that did not pass."""
        return set(self.checks.loc[~self.checks["passed"], "cause"])

    def __getstate__(self) -> dict[str, Any]:
        return _released.versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_released.current(self, state))

    def __repr__(self) -> str:
        lines = [
            f"{verdict(row):<11}  {row.Index}: {row.message}" for row in self.checks.itertuples()
        ]
        wrapped = [textwrap.fill(line, 100, subsequent_indent=" " * 13) for line in lines]
        return "\n".join([*wrapped, textwrap.fill(self.advice, 100)])

    def to_dict(self) -> dict[str, Any]:
        """The same as plain values, for JSON."""
        checks = {
            row.Index: {
                "passed": bool(row.passed),
                "checked": verdict(row) != _NOT_CHECKED,
                "statistic": row.statistic if math.isfinite(row.statistic) else None,
                "message": row.message,
            }
            for row in self.checks.itertuples()
        }
        stamps = [t if isinstance(t, float) else str(t) for t in self.disturbances]
        summary = {"ok": self.ok, "recommended": self.recommended, "advice": self.advice}
        return summary | {"checks": checks, "disturbances": stamps}


def verdict(row: Any) -> str:
    """The word for a row of `Diagnosis.checks`."""
    return "ok" if row.passed else "FAIL" if row.checked else _NOT_CHECKED


def diagnose(
    estimator: Any,
    X: Frames,
    *,
    disturbances: Sequence[Any] | None = None,
    oscillations: Sequence[float] | None = None,
) -> Diagnosis:
    """Tell whether the assumptions of a fit hold on a record, and which estimator to use.

    The checks are ``whiteness`` of the one-step errors, ``stationarity``, ``kinematics``
    (dδ/dt = ω), ``conditioning`` and ``sustained line``. Those that do not apply to the
    estimator are left out.

    Parameters
    ----------
    estimator : fitted estimator, Pipeline or search, or None
        With None, only the record is checked.
    X : DataFrame, array, or a list of them
        The data of the fit. If the estimator has a ``window``, only that is looked at.
    disturbances, oscillations : list, optional
        The stamps at which disturbances start, and the frequencies in Hz of sustained
        oscillations, if they are known. By default X is searched for them.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.model_selection import diagnose
    >>> noisy = make_wscc9(engine="linear", sensor_noise=1e-3, random_state=0).frame
    >>> result = diagnose(RegressionTheoremA(plain=True).fit(noisy), noisy)
    >>> result.ok, result.recommended
    (False, 'StructuredA')
    """
    estimator, X = split_model(estimator, X)
    check_fitted(estimator)
    X = as_fitted(estimator, X)
    matrix = result_of(estimator, "state_matrix_", X)
    layout = _states_of(estimator, matrix, X)
    items, signals = _signals(estimator, X, layout)

    if disturbances is None or oscillations is None:
        found = [find_oscillations(record.values, record.dt) for record in signals]
        if oscillations is None:
            oscillations = [one.frequency for some in found for one in some]
        if disturbances is None:
            pairs = zip(signals, found, strict=True)
            disturbances = [stamp for pair in pairs for stamp in _checks.disturbances(*pair)]
    onsets = list(disturbances)
    lines = [line for line in oscillations if layout is None or line < _SWING_BAND_HZ]
    findings, seconds = {}, max(len(record.values) * record.dt for record in signals)
    if layout is not None:
        findings["whiteness"] = _checks.whiteness(
            _residuals(estimator, matrix, items), signals, layout
        )
    findings["stationarity"] = _checks.stationarity(signals, layout, onsets)
    if layout is not None:
        if layout.machines:
            values = None if matrix is None else matrix.loc[layout.labels, layout.labels].to_numpy()
            findings["kinematics"] = _checks.kinematics(signals, layout, values)
        findings["conditioning"] = _checks.conditioning(signals, layout, estimator)
    findings["sustained line"] = _checks.sustained_line(lines, seconds)

    checks = pd.DataFrame(list(findings.values()), index=list(findings))
    return Diagnosis(checks, *_advice(estimator, layout, list(findings.values())), onsets)


def _states_of(estimator: Any, matrix: pd.DataFrame | None, X: Frames) -> StateLayout | None:
    """The columns of X that the fit takes for a whole state, if it does."""
    if isinstance(estimator, MomentEstimator | StructuredA):
        return state_layout(columns_of(X))
    if matrix is not None and set(matrix.columns) <= set(columns_of(X)):
        return state_layout(matrix.columns)
    return None


def _residuals(estimator: Any, matrix: Any, items: list) -> list[Array]:
    if isinstance(estimator, MomentEstimator | StructuredA):
        return estimator._residuals(items)
    return one_step_errors(matrix, items, getattr(estimator, "dt", None))[0]


def _signals(estimator: Any, X: Frames, layout: StateLayout | None) -> tuple[list, list[Signals]]:
    """The part of each record that the estimator saw, as given and as signals."""
    columns = numeric_columns(X) if layout is None else layout.columns
    records = as_records(
        X, columns, dt=getattr(estimator, "dt", None), window=getattr(estimator, "window", None)
    )
    items, signals = [], []
    for item, record in zip(each_record(X)[-len(records) :], records, strict=True):
        n_rows, max_gap = len(record.values), round(_LONGEST_GAP / record.period)
        items.append(item.iloc[-n_rows:] if hasattr(item, "iloc") else item[-n_rows:])
        rows, index = record.padded_rows(max_gap), index_of(item)[-n_rows:]
        signals.append(Signals.of(record.padded(max_gap), columns, record.period, rows, index))
    return items, signals


def _advice(
    estimator: Any, layout: StateLayout | None, findings: list[CheckResult]
) -> tuple[str, str]:
    """The estimator to use and what to do, for the most basic of the faults found."""
    causes = {finding.cause for finding in findings if not finding.passed}
    current = "ModeEstimator" if estimator is None else type(estimator).__name__
    if "line" in causes:
        if isinstance(estimator, ModeEstimator):
            return current, "Keep to ModeEstimator, which sets the sustained oscillation apart."
        return "ModeEstimator", (
            "Use ModeEstimator, which sets a sustained oscillation apart, or fit a stretch "
            "without it."
        )
    if "speeds" in causes:
        return "StructuredA", (
            "Mend the units, or derive the speeds with SpeedFromAngle; then use StructuredA."
        )
    if "change" in causes:
        return current, (
            f"Fit {current} on a stretch that is ambient throughout, or follow the change with "
            "skpmu.model_selection.track."
        )
    if causes & {"colour", "noise"}:
        if layout is not None and layout.machines and not isinstance(estimator, StructuredA):
            return "StructuredA", (
                "Use StructuredA, which allows for sensor noise and coloured loads. If machines "
                "are unobserved or their controls matter, take the modes from ModeEstimator."
            )
        return "ModeEstimator", (
            "These channels are not the whole state. Take the modes from ModeEstimator, and treat "
            "the matrix as approximate."
        )
    if "information" in causes:
        better = "StructuredA" if layout is not None and layout.machines else current
        return better, f"Record for longer, drop channels that repeat others, and use {better}."
    if "unchecked" in causes:
        return current, "Record for longer: some assumptions could not be checked."
    return current, f"No assumption of {current} is seen to fail on this record."
