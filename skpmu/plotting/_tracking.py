"""Estimates along a record, with alarms."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu.frame._time import seconds_of
from skpmu.grid import Grid
from skpmu.model_selection import Track, track
from skpmu.plotting._axes import ALERT, FAINT, add_side_legend, axes_or_new, literal

_LABELS = {
    "distance": "distance from the model (%)",
    "frequency": "frequency of the modes (Hz)",
    "damping_ratio": "least damping ratio (%)",
    "critical_eigenvalue": "real part of the critical eigenvalue (1/s)",
    "damping": "machine damping (p.u. per rad/s)",
    "tau": "load time constant (s)",
}
_MOST_NAMED = 10


class TrackingDisplay:
    """A tracked quantity against time, with the alarms of a topology monitor.

    Parameters
    ----------
    values : Series or DataFrame
        Indexed by seconds, timedeltas or datetimes, with a column for each curve. A Series that
        has several values at one time is drawn as points.
    ylabel : str, optional
    alarms : DataFrame, optional
        From :meth:`skpmu.TopologyChangeDetector.monitor`. An alarm is shaded from its onset until
        it is cleared, and a line marks when it was raised.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.plotting import TrackingDisplay
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> display = TrackingDisplay.from_estimator(
    ...     RegressionTheoremA(), data.frame, window=200, step=20, model=data.grid
    ... )
    >>> display.ax_.get_ylabel()
    'distance from the model (%)'
    """

    def __init__(
        self,
        values: pd.Series | pd.DataFrame,
        *,
        ylabel: str = "",
        alarms: pd.DataFrame | None = None,
    ) -> None:
        self.values = values
        self.ylabel = ylabel
        self.alarms = alarms

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: pd.DataFrame,
        *,
        window: float | None,
        step: float,
        quantity: str | None = None,
        model: Grid | pd.DataFrame | None = None,
        alarms: pd.DataFrame | None = None,
        ax: Any = None,
    ) -> Self:
        """Run :func:`~skpmu.model_selection.track`, and draw it as :meth:`from_track` does."""
        quantity = _checked_quantity(quantity, model)
        result = track(estimator, X, window=window, step=step)
        return cls.from_track(result, quantity=quantity, model=model, alarms=alarms, ax=ax)

    @classmethod
    def from_track(
        cls,
        result: Track,
        *,
        quantity: str | None = None,
        model: Grid | pd.DataFrame | None = None,
        alarms: pd.DataFrame | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the result of :func:`~skpmu.model_selection.track`.

        Parameters
        ----------
        result : Track
        quantity : str, optional
            ``"distance"`` from `model`, the ``"frequency"`` of every oscillation, the least
            ``"damping_ratio"``, the ``"critical_eigenvalue"``, each machine's ``"damping"`` or
            each load's ``"tau"``. By default the distance if there is a model, else the frequency.
        model : Grid or DataFrame, optional
            See :meth:`skpmu.model_selection.Track.distance_to`.
        alarms : DataFrame, optional
        ax : matplotlib Axes, optional
        """
        quantity = _checked_quantity(quantity, model)
        try:
            values = _values_of(result, quantity, model)
        except AttributeError as error:
            raise ValueError(f"{error} Choose another quantity than {quantity!r}.") from None
        return cls(values, ylabel=_LABELS[quantity], alarms=alarms).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax, (8.0, 4.0))
        index = self.values.index
        style = {"marker": ".", "markersize": 3, "linestyle": "-" if index.is_unique else ""}
        lines = ax.plot(_positions(index), self.values.to_numpy(dtype=float), **style)
        entries = []
        if len(lines) > _MOST_NAMED:
            entries = _name_the_most_changed(lines, self.values)
        elif isinstance(self.values, pd.DataFrame):
            entries = list(zip(lines, map(literal, self.values.columns), strict=True))
        if self.alarms is not None:
            entries += _draw_alarms(ax, self.alarms, index.max())
        _label_time(ax, index)
        ax.set_ylabel(self.ylabel)
        add_side_legend(ax, entries)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _checked_quantity(quantity: str | None, model: Any) -> str:
    if quantity is None:
        return "frequency" if model is None else "distance"
    if quantity not in _LABELS:
        raise ValueError(f"quantity must be one of {list(_LABELS)}, not {quantity!r}.")
    if quantity == "distance" and model is None:
        raise ValueError("quantity='distance' needs model=, a grid or a matrix.")
    return quantity


def _values_of(result: Track, quantity: str, model: Any) -> pd.Series | pd.DataFrame:
    if quantity == "distance":
        return 100 * result.distance_to(model)
    if quantity == "critical_eigenvalue":
        return pd.Series(result.critical_eigenvalue.to_numpy().real, result.times)
    if quantity == "damping":
        return result.damping
    if quantity == "tau":
        tau = result.tau.unstack().reindex(result.times)
        return tau.set_axis([f"{kind} {load}" for kind, load in tau.columns], axis=1)
    modes = result.modes.droplevel(1)
    swings = modes[modes["frequency_hz"] > 0]
    if quantity == "frequency":
        return swings["frequency_hz"]
    return 100 * swings["damping_ratio"].groupby(level=0).min().reindex(result.times)


def _positions(times: Any) -> Any:
    """Times as matplotlib takes them. Datetimes keep the clock time of their zone."""
    index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return seconds_of(index) if isinstance(index, pd.TimedeltaIndex) else index.to_numpy()


def _label_time(ax: Any, index: pd.Index) -> None:
    if isinstance(index, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_xlabel("time" if index.tz is None else f"time ({index.tz})")
    else:
        ax.set_xlabel("time (frames)" if index.dtype.kind in "iu" else "time (s)")


def _name_the_most_changed(lines: list[Any], values: pd.DataFrame) -> list[tuple[Any, str]]:
    """Colour the curves that vary most for their size, and grey the rest."""
    variation = (values.std() / values.abs().mean()).fillna(0).to_numpy()
    named, rest = np.split(np.argsort(-variation, kind="stable"), [_MOST_NAMED // 2])
    for at in rest:
        lines[at].set(color=FAINT, zorder=1)
    for rank, at in enumerate(named):
        lines[at].set(color=f"C{rank}")
    entries = [(lines[at], literal(values.columns[at])) for at in named]
    return [*entries, (lines[rest[0]], f"{len(rest)} steadier")]


def _draw_alarms(ax: Any, alarms: pd.DataFrame, last: Any) -> list[tuple[Any, str]]:
    entries = []
    for alarm in alarms.to_dict("records"):
        end = max(last, alarm["time"]) if pd.isna(alarm["cleared"]) else alarm["cleared"]
        onset, raised, cleared = _positions([alarm["onset"], alarm["time"], end])
        entries = [
            (ax.axvspan(onset, cleared, color=ALERT, alpha=0.1, linewidth=0), "grid changed"),
            (ax.axvline(raised, color=ALERT, linestyle="--", linewidth=1), "alarm raised"),
        ]
        if pd.notna(alarm.get("from_bus")):
            label = f"line {int(alarm['from_bus'])}-{int(alarm['to_bus'])}"
            place = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            ax.text(raised, 1.01, label, color=ALERT, fontsize="small", **place)
    return entries
