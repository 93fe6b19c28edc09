"""Modes in the complex plane."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu.estimators._modal_analysis import ModalAnalysis
from skpmu.estimators._mode_table import mode_table
from skpmu.grid import Grid
from skpmu.model_selection._fitted import required_result
from skpmu.numerics._intervals import Z_95
from skpmu.plotting._axes import ALERT, FAINT, add_side_legend, axes_or_new, literal
from skpmu.plotting._fitted import is_sustained


class EigenvalueDisplay:
    """Eigenvalues with their 95 % intervals, over lines of constant damping ratio.

    Parameters
    ----------
    modes : DataFrame
        A table like an estimator's ``modes_``. Standard errors and ``sustained`` are optional.
    truth : DataFrame, Grid or array of complex, optional
        What to compare with: a table of modes, a state matrix, a grid, or eigenvalues.
    name : str, default="estimate"
        The estimate's name in the legend.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skpmu import StructuredA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.plotting import EigenvalueDisplay
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> display = EigenvalueDisplay.from_estimator(StructuredA().fit(data.frame), truth=data.modes)
    >>> display.ax_.get_ylabel()
    'frequency (Hz)'
    """

    def __init__(self, modes: pd.DataFrame, *, truth: Any = None, name: str = "estimate") -> None:
        self.modes = modes
        self.truth = truth
        self.name = name

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, truth: Any = None, name: str = "estimate", ax: Any = None
    ) -> Self:
        """Draw the ``modes_`` of a fitted estimator, pipeline or search."""
        return cls(required_result(estimator, "modes_"), truth=truth, name=name).plot(ax=ax)

    def plot(
        self, ax: Any = None, *, damping_ratios: Sequence[float] = (0.03, 0.05, 0.1, 0.2)
    ) -> Self:
        """Draw on `ax`, or on a new figure.

        Estimates that are drawn on the same axes share the legend and the damping lines.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        damping_ratios : list of float, default=(0.03, 0.05, 0.1, 0.2)
            Where to draw lines, as fractions.
        """
        if not all(0 < ratio < 1 for ratio in damping_ratios):
            raise ValueError(f"damping_ratios must be fractions in (0, 1), not {damping_ratios}.")
        modes = _as_modes(self.modes)
        truth = None if self.truth is None else _as_modes(self.truth)
        ax = axes_or_new(ax)
        for artist in ax.findobj(lambda artist: artist.get_gid() == "damping"):
            artist.remove()
        if truth is not None:
            style = {"marker": "o", "markersize": 9, "fillstyle": "none", "color": "0.2"}
            _draw_modes(ax, truth[["eigenvalue"]], "truth", **style)
        sustained = is_sustained(modes)
        _draw_modes(ax, modes[~sustained], literal(self.name), marker="o", markersize=4)
        _draw_modes(ax, modes[sustained], "sustained", marker="D", color=ALERT)

        _set_limits(ax)
        _draw_damping_lines(ax, damping_ratios)
        ax.set(xlabel="real part (1/s)", ylabel="frequency (Hz)")
        add_side_legend(ax, [(bars, bars.get_label()) for bars in ax.containers])
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _as_modes(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame) and "eigenvalue" in source:
        return source
    if isinstance(source, Grid):
        source = source.state_matrix()
    if np.ndim(source) == 2:
        return ModalAnalysis(source).modes
    eigenvalues = np.asarray(source, dtype=complex).ravel()
    return mode_table(eigenvalues[eigenvalues.imag >= 0])


def _draw_modes(ax: Any, modes: pd.DataFrame, label: str, **style: Any) -> None:
    if modes.empty:
        return
    eigenvalues = modes["eigenvalue"].to_numpy(dtype=complex)
    if {"frequency_se", "damping_se"} <= set(modes):
        # The real part is -ζ|λ|, and |λ| is far better known than ζ.
        errors = [np.abs(eigenvalues) * modes["damping_se"], modes["frequency_se"]]
        style["xerr"], style["yerr"] = Z_95 * np.nan_to_num(errors, posinf=0.0)
    frequencies = eigenvalues.imag / (2 * np.pi)
    bars = ax.errorbar(eigenvalues.real, frequencies, linestyle="", elinewidth=0.8, **style)
    bars.set_label(label)


def _set_limits(ax: Any) -> None:
    """Show the origin and every oscillation. A fast real mode would squeeze them, and is cut."""
    points = np.vstack([[0.0, 0.0], *(line.get_xydata() for line in ax.lines)])
    swings = points[points[:, 1] > 0]
    reach = max(-swings[:, 0].min(initial=0.0), 0.1)
    left = max(min(ax.dataLim.x0, -reach), -4 * reach) if len(swings) else min(ax.dataLim.x0, -1)
    right, top = points[:, 0].max(), points[:, 1].max() or 1.0
    ax.set(xlim=(1.1 * left, right + 0.08 * (right - left)), ylim=(-0.04 * top, 1.15 * top))


def _draw_damping_lines(ax: Any, ratios: Sequence[float]) -> None:
    left, top = ax.get_xlim()[0], ax.get_ylim()[1]
    style = {"gid": "damping", "zorder": 0, "linewidth": 0.8, "scalex": False, "scaley": False}
    ax.plot([0, 0], ax.get_ylim(), color="0.4", **style)
    for ratio in ratios:
        slope = -2 * np.pi * ratio / np.sqrt(1 - ratio**2)  # real part per Hz
        end = min(top, left / slope)
        ax.plot([0, slope * end], [0, end], color=FAINT, linestyle="--", **style)
        ax.annotate(
            f"{100 * ratio:g} %",
            (slope * end, end),
            xytext=(3, -3) if end == top else (3, 2),
            textcoords="offset points",
            va="top" if end == top else "bottom",
            color="0.4",
            fontsize="small",
            gid="damping",
            annotation_clip=False,
        )
