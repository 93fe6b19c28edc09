"""The plots of the HTML report, as PNG images. No window opens, and pyplot is not touched."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skpmu.frame._channels import ANGLES
from skpmu.frame._time import seconds_of
from skpmu.plotting import EigenvalueDisplay, ModeShapeDisplay, SpectrumDisplay
from skpmu.plotting._axes import ALERT, add_side_legend, literal
from skpmu.plotting._fitted import choose_channels, quantity_of
from skpmu.report._analysis import Analysis
from skpmu.report._messages import collected_warnings
from skpmu.report._sections import MODES, QUALITY, SUSTAINED

_WIDE, _HALF = (9.0, 3.6), (5.6, 3.2)
_DOTS_PER_INCH = 130
_MOST_TRACES = 6
_MOST_POINTS = 6000
_MOST_SHAPES = 4


class Picture(NamedTuple):
    """An image, and the section that it belongs to."""

    section: str
    caption: str
    png: bytes
    wide: bool


def pictures_of(analysis: Analysis) -> list[Picture]:
    """Every plot that the analysis has the data for."""
    from matplotlib import style
    from matplotlib.figure import Figure

    pictures = []
    # A name may need glyphs that the font lacks; the tables still spell it.
    with style.context("default"), collected_warnings():
        for section, caption, size, draw in _plots(analysis):
            figure, image = Figure(figsize=size, layout="compressed"), io.BytesIO()
            try:
                draw(ax=figure.subplots())
            except ValueError:  # these channels have no spectrum, or do not show the mode
                continue
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
            pictures.append(Picture(section, caption, image.getvalue(), size == _WIDE))
    return pictures


def _plots(analysis: Analysis) -> Iterator[tuple[str, str, tuple[float, float], Callable]]:
    yield QUALITY, "The analysed range.", _WIDE, partial(_draw_record, analysis)
    if analysis.model is None:
        return
    caption = "Spectra of the record, with a line at each fitted mode."
    yield MODES, caption, _WIDE, partial(_draw_spectrum, analysis)
    if len(analysis.modes):
        display = EigenvalueDisplay(analysis.model.modes_.loc[analysis.modes.index])
        caption = "The modes with their 95 % intervals, over lines of equal damping."
        yield MODES, caption, _WIDE, display.plot
    for mode in analysis.modes.sort_values("damping_ratio").index[:_MOST_SHAPES].sort_values():
        caption = f"Shape of the mode at {analysis.modes.at[mode, 'frequency_hz']:.3f} Hz."
        draw = partial(ModeShapeDisplay.from_estimator, analysis.model, mode=mode)
        yield MODES, caption, _HALF, draw
    for mode, line in analysis.lines.head(1).iterrows():
        options = {"mode": mode, "channels": quantity_of(line["largest_channel"])}
        draw = partial(ModeShapeDisplay.from_estimator, analysis.mode_model, **options)
        yield SUSTAINED, "Shape of the strongest sustained oscillation.", _HALF, draw


def _draw_spectrum(analysis: Analysis, ax: Any) -> None:
    top = np.max(1.3 * analysis.modes["frequency_hz"].to_numpy(dtype=float), initial=2.0)
    SpectrumDisplay.from_estimator(
        analysis.model, _live(analysis), max_frequency=max(top, _strongest_line(analysis)), ax=ax
    )


def _strongest_line(analysis: Analysis) -> float:
    if analysis.lines.empty or analysis.model is not analysis.mode_model:
        return 0.0
    return 1.1 * analysis.lines["frequency_hz"].iloc[0]


def _live(analysis: Analysis) -> pd.DataFrame:
    frame = analysis.recording.frame
    live = frame.drop(columns=list(analysis.idle_channels))
    return live if live.shape[1] else frame


def _draw_record(analysis: Analysis, ax: Any) -> None:
    frame, recording = _live(analysis), analysis.recording
    preferred = ("omega", "freq", "vm", "delta", "va")
    names = choose_channels(frame.columns, None, preferred)
    names = names[:: -(-len(names) // _MOST_TRACES)]
    quantity, values = quantity_of(names[0]), frame[names]
    unit = recording.quality.units.get(str(names[0])) or "the file's unit"
    label = f"{quantity} ({unit})"
    if quantity in ANGLES:
        values, label = values - values.bfill().iloc[0], f"change in {label}"
    elif quantity == "vm":
        values, label = 100 * values / values.median(), "vm (% of its median)"

    seconds = seconds_of(frame.index)
    values = _thinned(values.set_axis(seconds - seconds[0] + recording.span[0]))
    lines = ax.plot(values.index, values.to_numpy(), linewidth=0.6)
    entries = list(zip(lines, map(literal, names), strict=True))
    marks = [ax.axvline(onset, color=ALERT, linestyle="--") for onset in analysis.disturbances]
    entries += [(mark, "disturbance") for mark in marks[:1]]
    if analysis.suggested_range:
        shade = ax.axvspan(*analysis.suggested_range, color="tab:green", alpha=0.1, linewidth=0)
        entries.append((shade, "suggested range"))
    ax.ticklabel_format(useOffset=False)
    ax.set(xlabel="time from the first frame (s)", ylabel=label)
    add_side_legend(ax, entries)


def _thinned(values: pd.DataFrame) -> pd.DataFrame:
    """At most a few points a pixel: the extremes of each slice of time, and NaN in empty ones."""
    if len(values) <= _MOST_POINTS:
        return values
    edges = np.linspace(values.index[0], values.index[-1], _MOST_POINTS // 2)
    slices = values.groupby(edges[np.searchsorted(edges, values.index, side="right") - 1])
    extremes = [slices.min().reindex(edges), slices.max().reindex(edges)]
    return pd.concat(extremes).sort_index(kind="stable")
