"""Plots against time that a watch and a scan share."""

from typing import Any

import numpy as np
import pandas as pd

from skpmu.plotting._axes import ALERT, add_side_legend
from skpmu.report._plots import thinned, time_axis
from skpmu.report._words import RecordClock

_MOST_MODES = 6


def usual_modes(trend: pd.DataFrame) -> pd.Series:
    """The frequency of each mode that is drawn: the least damped of those that keep showing."""
    modes = trend.groupby("name").agg(
        hertz=("frequency_hz", "median"), damping=("damping_high", "min"), n=("name", "size")
    )
    lasting = modes[modes["n"] >= min(3, modes["n"].max())]
    return lasting.nsmallest(_MOST_MODES, "damping")["hertz"].sort_values()


def draw_damping(trend: pd.DataFrame, clock: RecordClock, limit: float, ax: Any) -> None:
    """`trend` has ``seconds``, ``name`` and the columns of a mode. No line spans an absence."""
    if trend.empty:
        raise ValueError("There is no mode.")
    at, entries = time_axis(ax, clock), []
    times = np.unique(trend["seconds"])
    step = np.median(np.diff(times)) if len(times) > 1 else 0.0
    times = np.sort(np.r_[times, times[:-1][np.diff(times) > 3 * step] + step])
    drawn = usual_modes(trend)
    for name, hertz in drawn.items():
        own = trend[trend["name"] == name].drop_duplicates("seconds").set_index("seconds")
        own = 100 * own[["damping_ratio", "damping_low", "damping_high"]].reindex(times)
        (line,) = ax.plot(at(times), own["damping_ratio"], ".-", markersize=3, linewidth=1)
        ax.fill_between(
            at(times),
            own["damping_low"],
            own["damping_high"],
            color=line.get_color(),
            alpha=0.15,
            lw=0,
        )
        entries.append((line, f"{name}, {hertz:.2f} Hz"))
    entries.append((ax.axhline(100 * limit, color=ALERT, linestyle="--", linewidth=1), "limit"))
    ratios = 100 * trend.loc[trend["name"].isin(drawn.index), "damping_ratio"]
    ax.set(
        ylabel="damping (%)", ylim=(min(0, ratios.min() - 1), max(1.4 * ratios.quantile(0.95), 8))
    )
    if clock.span[1] > clock.span[0]:
        ax.set_xlim(at(clock.span))
    add_side_legend(ax, entries)


def draw_frequency(hertz: pd.Series, clock: RecordClock, ax: Any) -> Any:
    """By seconds, in Hz or from the nominal one. Returns `time_axis`."""
    if hertz.isna().all():
        raise ValueError("No channel shows the frequency.")
    at, thin = time_axis(ax, clock), thinned(hertz)
    ax.plot(at(thin.index), thin.to_numpy(), linewidth=0.7)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(x=0)
    ax.set_ylabel("frequency (Hz)" if hertz.median() > 10 else "frequency less\nnominal (Hz)")
    return at
