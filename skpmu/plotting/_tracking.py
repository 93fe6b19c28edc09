"""Estimates along a record, with events, a threshold and alarms."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from skpmu.frame._time import seconds_of
from skpmu.grid import Grid
from skpmu.model_selection import Track, track
from skpmu.numerics._intervals import Z_95
from skpmu.plotting._axes import ALERT, FAINT, add_side_legend, axes_or_new, literal
from skpmu.plotting._fitted import is_sustained

_LABELS = {
    "distance": "distance from the model (%)",
    "frequency": "frequency of the modes (Hz)",
    "damping_ratio": "least damping ratio (%)",
    "critical_eigenvalue": "real part of the critical eigenvalue (1/s)",
    "damping": "machine damping (p.u. per rad/s)",
    "inertia": "inertia M (p.u. per rad/s²)",
    "tau": "load time constant (s)",
}
_DEFAULTS = {"frequency": "modes_", "damping": "damping_", "inertia": "inertia_", "tau": "tau_"}
_OF_MODES = {
    "frequency": (("frequency_hz", "frequency_se"), 1),
    "damping_ratio": (("damping_ratio", "damping_se"), 100),
}
_MOST_NAMED = 10  # the colours of matplotlib's cycle

Events: TypeAlias = pd.DataFrame | Mapping[Any, str] | Sequence[Any]


class TrackingDisplay:
    """A tracked quantity against time, with events, a threshold and a topology monitor's alarms.

    Parameters
    ----------
    values : Series or DataFrame
        Indexed by seconds, timedeltas or datetimes, with a column for each curve. A Series that
        has several values at one time is drawn as points.
    errors : DataFrame, optional
        The standard errors of such curves, which get a band for their 95 % interval.
    ylabel : str, optional
    alarms : DataFrame, optional
        From :meth:`skpmu.TopologyChangeDetector.monitor`. An alarm is shaded from its onset until
        it is cleared, and a line marks when it was raised.
    events : list, dict or DataFrame, optional
        Times to mark, on the clock of `values`; a dict gives each a label. A table has a ``time``
        column, as a simulation's ``events`` and the result of
        :meth:`~skpmu.TopologyChangeDetector.locate_events` have.
    threshold : float, optional
        A level to mark, in the unit of the vertical axis: 5 for a damping ratio of 5 %.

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
        errors: pd.DataFrame | None = None,
        ylabel: str = "",
        alarms: pd.DataFrame | None = None,
        events: Events | None = None,
        threshold: float | None = None,
    ) -> None:
        self.values = values
        self.errors = errors
        self.ylabel = ylabel
        self.alarms = alarms
        self.events = events
        self.threshold = threshold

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
        events: Events | None = None,
        threshold: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Run :func:`~skpmu.model_selection.track`, and draw it as :meth:`from_track` does."""
        _check_quantity(quantity, model)
        result = track(estimator, X, window=window, step=step)
        marks: dict[str, Any] = {"alarms": alarms, "events": events, "threshold": threshold}
        return cls.from_track(result, quantity=quantity, model=model, ax=ax, **marks)

    @classmethod
    def from_track(
        cls,
        result: Track,
        *,
        quantity: str | None = None,
        model: Grid | pd.DataFrame | None = None,
        alarms: pd.DataFrame | None = None,
        events: Events | None = None,
        threshold: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the result of :func:`~skpmu.model_selection.track`.

        Parameters
        ----------
        result : Track
        quantity : str, optional
            ``"distance"`` from `model`, the ``"frequency"`` of every oscillation, the least
            ``"damping_ratio"`` of a natural one, the ``"critical_eigenvalue"``, each machine's
            ``"damping"`` or ``"inertia"``, or each load's ``"tau"``. Modes that have names
            get a curve each, with its interval. By default the distance if
            there is a model, else the frequency or whatever else was tracked.
        model : Grid or DataFrame, optional
            See :meth:`skpmu.model_selection.Track.distance_to`.
        alarms, events, threshold : optional
            What to mark; see :class:`TrackingDisplay`.
        ax : matplotlib Axes, optional
        """
        _check_quantity(quantity, model)
        if quantity is None:
            found = (name for name, needed in _DEFAULTS.items() if needed in result.attributes)
            quantity = next(found, "frequency") if model is None else "distance"
        try:
            values = _values_of(result, quantity, model)
        except AttributeError as error:
            raise ValueError(f"{error} Choose another quantity than {quantity!r}.") from None
        ylabel, errors = _LABELS[quantity], None
        if isinstance(values, tuple):
            (values, errors), ylabel = values, ylabel.removeprefix("least ")
        marks: dict[str, Any] = {"alarms": alarms, "events": events, "threshold": threshold}
        return cls(values, errors=errors, ylabel=ylabel, **marks).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = axes_or_new(ax, (8.0, 4.0))
        index = self.values.index
        style = {"marker": ".", "markersize": 3, "linestyle": "-" if index.is_unique else ""}
        lines = ax.plot(_positions(index), self.values.to_numpy(dtype=float), **style)
        entries = []
        if len(lines) > _MOST_NAMED:
            entries = _name_a_few(lines, self.values, by_change=self.errors is None)
        elif isinstance(self.values, pd.DataFrame):
            entries = list(zip(lines, map(literal, self.values.columns), strict=True))
        if self.errors is not None:
            for line, (name, own) in zip(lines, self.values.items(), strict=True):
                reach = Z_95 * self.errors[name]
                band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
                ax.fill_between(_positions(index), own - reach, own + reach, **band)
        if self.threshold is not None:
            level = ax.axhline(self.threshold, color=ALERT, linestyle=":", linewidth=1.2)
            entries.append((level, f"threshold, {self.threshold:.3g}"))
        if self.events is not None:
            entries += _draw_events(ax, self.events)
        if self.alarms is not None:
            entries += _draw_alarms(ax, self.alarms, index.max())
        _label_time(ax, index)
        ax.set_ylabel(self.ylabel)
        add_side_legend(ax, entries)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _check_quantity(quantity: str | None, model: Any) -> None:
    if quantity not in (None, *_LABELS):
        raise ValueError(f"quantity must be one of {list(_LABELS)}, not {quantity!r}.")
    if quantity == "distance" and model is None:
        raise ValueError("quantity='distance' needs model=, a grid or a matrix.")


def _values_of(result: Track, quantity: str, model: Any) -> Any:
    """A Series, a DataFrame of curves, or for named modes their curves and their errors."""
    if quantity == "distance":
        return 100 * result.distance_to(model)
    if quantity == "critical_eigenvalue":
        return pd.Series(result.critical_eigenvalue.to_numpy().real, result.times)
    if quantity in ("damping", "inertia"):
        return getattr(result, quantity)
    if quantity == "tau":
        tau = result.tau.unstack().reindex(result.times)
        return tau.set_axis([f"{kind} {load}" for kind, load in tau.columns], axis=1)
    modes = result.modes.droplevel(1)
    swings = modes[modes["frequency_hz"] > 0]
    if "name" in swings:
        columns, factor = _OF_MODES[quantity]
        named = swings.dropna(subset="name").reindex(columns=["name", *columns])
        hertz = swings.groupby("name")["frequency_hz"].median().sort_values()
        labels = {name: f"{name}, {own:.2f} Hz" for name, own in hertz.items()}
        curves = (named.pivot(columns="name", values=own)[list(labels)] for own in columns)
        return tuple(factor * own.reindex(result.times).rename(columns=labels) for own in curves)
    if quantity == "frequency":
        return swings["frequency_hz"]
    swings = swings[~is_sustained(swings)]  # a forced oscillation has no damping of its own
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


def _name_a_few(lines: list[Any], values: pd.DataFrame, by_change: bool) -> list[tuple[Any, str]]:
    """Colour the curves that vary most for their size, or else the lowest, and grey the rest."""
    ranks = -(values.std() / values.abs().mean()).fillna(0) if by_change else values.min()
    named, rest = np.split(np.argsort(ranks.to_numpy(), kind="stable"), [_MOST_NAMED // 2])
    for at in rest:
        lines[at].set(color=FAINT, zorder=1)
    for rank, at in enumerate(named):
        lines[at].set(color=f"C{rank}")
    entries = [(lines[at], literal(values.columns[at])) for at in named]
    return [*entries, (lines[rest[0]], f"{len(rest)} {'steadier' if by_change else 'higher'}")]


def _draw_alarms(ax: Any, alarms: pd.DataFrame, last: Any) -> list[tuple[Any, str]]:
    entries = []
    for alarm in alarms.to_dict("records"):
        end = max(last, alarm["time"]) if pd.isna(alarm["cleared"]) else alarm["cleared"]
        onset, raised, cleared = _positions([alarm["onset"], alarm["time"], end])
        entries = [
            (ax.axvspan(onset, cleared, color=ALERT, alpha=0.1, linewidth=0), "grid changed"),
            (ax.axvline(raised, color=ALERT, linestyle="--", linewidth=1), "alarm raised"),
        ]
        if label := _place_of(alarm):
            _write(ax, raised, 1.01, label, color=ALERT, ha="center", va="bottom")
    return entries


def _draw_events(ax: Any, events: Events) -> list[tuple[Any, str]]:
    if isinstance(events, pd.DataFrame):
        if "time" not in events:
            raise ValueError("A table of events needs a 'time' column.")
        marks = [(row["time"], _place_of(row)) for row in events.to_dict("records")]
    else:
        marks = list(events.items()) if isinstance(events, Mapping) else [(t, "") for t in events]
    entries = []
    for time, label in marks:
        (at,) = _positions([time])
        entries = [(ax.axvline(at, color="0.3", linewidth=1), "event")]
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        _write(ax, at, 0.98, label, color="0.3", ha="right", va="top", rotation=90, bbox=backing)
    return entries


def _place_of(row: Mapping[Any, Any]) -> str:
    """Where an event or an alarm is, as far as its row tells."""
    if pd.notna(row.get("from_bus")):
        circuit = row.get("circuit", 1)
        suffix = f"-{int(circuit)}" if pd.notna(circuit) and circuit != 1 else ""
        return f"line {int(row['from_bus'])}-{int(row['to_bus'])}{suffix}"
    kind = row["kind"] if pd.notna(row.get("kind")) else ""
    return f"{kind} at bus {int(row['bus'])}" if pd.notna(row.get("bus")) else kind


def _write(ax: Any, time: Any, height: float, label: str, **style: Any) -> None:
    transform = ax.get_xaxis_transform()
    ax.text(time, height, literal(label), transform=transform, fontsize="small", **style)
