"""Error against the length of the record."""

import itertools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu.frame._channels import listed
from skpmu.model_selection import compare_estimators
from skpmu.plotting._axes import add_legend, literal

# The axis label of each column, and the factor to its unit.
_METRICS = {
    "matrix_error": ("error in the state matrix (%)", 100),
    "mode_error": ("error in the modes (%)", 100),
    "modes_found": ("swing modes found (%)", 100),
    "inertia_error": ("error in the inertias (%)", 100),
    "jacobian_error": ("error in the Jacobian (%)", 100),
    "damping_error": ("error in the machines' damping (%)", 100),
    "tau_error": ("error in the time constants (%)", 100),
    "parameter_error": ("error in the parameters (%)", 100),
    "coverage": ("95 % intervals that hold (%)", 100),
    "fit_time": ("time to fit (s)", 1),
}
_MARKERS = "osD^vP*X"


class ErrorDisplay:
    """Each estimator's median error against the window, in a panel per system and condition.

    The band spans the quartiles over the seeds. Fits that failed are counted in the panel.

    Parameters
    ----------
    results : DataFrame
        From :func:`~skpmu.model_selection.compare_estimators`.
    metric : str, default="matrix_error"
        Or any other figure of that table, such as ``"mode_error"`` or ``"coverage"``.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes, of shape (n_conditions, n_systems)
    ax_ : matplotlib Axes
        The first panel.
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.plotting import ErrorDisplay
    >>> display = ErrorDisplay.from_estimators(
    ...     {"one lag": RegressionTheoremA()}, ["wscc9"], windows=[50, 100], seeds=2
    ... )
    >>> display.axes_.shape
    (1, 1)
    """

    def __init__(self, results: pd.DataFrame, *, metric: str = "matrix_error") -> None:
        self.results = results
        self.metric = metric

    @classmethod
    def from_results(
        cls, results: pd.DataFrame, *, metric: str = "matrix_error", ax: Any = None
    ) -> Self:
        """Draw the table of :func:`~skpmu.model_selection.compare_estimators`."""
        return cls(results, metric=metric).plot(ax=ax)

    @classmethod
    def from_estimators(
        cls,
        estimators: Mapping[str, Any],
        *systems: Any,
        metric: str = "matrix_error",
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Run :func:`~skpmu.model_selection.compare_estimators` on the other arguments; draw it."""
        _check_metric(metric)
        results = compare_estimators(estimators, *systems, **options)
        return cls.from_results(results, metric=metric, ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a new figure or on `ax`, which holds one Axes for each panel, row by row."""
        _check_metric(self.metric)
        results = self.results
        needed = ["estimator", "system", "condition", "window", self.metric]
        if set(needed) - set(results) or results[self.metric].isna().all():
            raise ValueError(
                f"results needs the columns {listed(needed)}, and a fit that has a {self.metric}. "
                "Pass the table of compare_estimators, and see its 'failure' column."
            )
        conditions, systems = results["condition"].unique(), results["system"].unique()
        # Each estimator keeps its colour, whichever metric is drawn.
        numbers = {name: number for number, name in enumerate(results["estimator"].unique())}
        names = results.dropna(subset=self.metric)["estimator"].unique()
        succeeded = results["estimator"][results.reindex(columns=["failure"])["failure"].isna()]
        results = results[~results["estimator"].isin(set(succeeded) - set(names))]
        axes = _panels(ax, len(conditions), len(systems))
        label, factor = _METRICS[self.metric]
        lines: dict[Any, Any] = {}
        panels = itertools.product(conditions, systems)
        for panel, (condition, system) in zip(axes.flat, panels, strict=True):
            rows = results[(results["condition"] == condition) & (results["system"] == system)]
            for name in names:
                own, number = rows[rows["estimator"] == name], numbers[name]
                lines[name] = _draw_errors(panel, own["window"], factor * own[self.metric], number)
            _finish_panel(panel, rows, is_share=self.metric in ("modes_found", "coverage"))
            panel.set_title(f"{literal(system)}, {literal(condition)}", fontsize="medium")
        for panel in axes[-1]:
            panel.set_xlabel("window (s)")
        for panel in axes[:, 0]:
            panel.set_ylabel(label)

        self.axes_, self.ax_, self.figure_ = axes, axes[0, 0], axes[0, 0].figure
        entries = [(line, literal(name)) for name, line in lines.items()]
        if ax is None:
            add_legend(self.figure_, entries, loc="outside right upper", frameon=False)
        else:
            add_legend(self.ax_, entries)
        return self


def _check_metric(metric: str) -> None:
    if metric not in _METRICS:
        raise ValueError(f"metric must be one of {list(_METRICS)}, not {metric!r}.")


def _panels(ax: Any, n_rows: int, n_columns: int) -> np.ndarray:
    if ax is None:
        import matplotlib.pyplot as plt

        size = (2.4 + 3.2 * n_columns, 0.8 + 2.7 * n_rows)
        shared: dict[str, Any] = {"sharex": True, "sharey": "row", "squeeze": False}
        return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", **shared)[1]
    if np.size(ax) != n_rows * n_columns:
        raise ValueError(
            f"ax holds {np.size(ax)} Axes, but {n_rows} condition(s) and {n_columns} system(s) "
            f"need {n_rows * n_columns}. Pass as many, or select rows of the results."
        )
    return np.array(ax, dtype=object).reshape(n_rows, n_columns)


def _draw_errors(ax: Any, windows: pd.Series, errors: pd.Series, number: int) -> Any:
    low, median, high = (errors.groupby(windows).quantile(q) for q in (0.25, 0.5, 0.75))
    color = f"C{number}"
    ax.fill_between(median.index, low, high, color=color, alpha=0.2, linewidth=0)
    marker = _MARKERS[number % len(_MARKERS)]
    return ax.plot(median.index, median, color=color, marker=marker, markersize=4)[0]


def _finish_panel(ax: Any, rows: pd.DataFrame, is_share: bool) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    ax.set_xticks(rows["window"].unique())
    ax.set_xticks([], minor=True)
    if is_share:
        ax.set_ylim(-3, 103)
    else:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        subs = (1, 2, 3, 5) if high > 4 * low else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
        ax.yaxis.set_major_locator(LogLocator(subs=subs, numticks=30))
        ax.yaxis.set_minor_formatter(NullFormatter())
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if "failure" in rows and (n_failed := rows["failure"].notna().sum()):
        note = f"{n_failed} of {len(rows)} fits failed"
        ax.text(0.02, 0.02, note, transform=ax.transAxes, fontsize="small")
