"""Plots of the evidence for a finding. Each draws on the axes that it is given."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from skpmu.analysis import Analysis
from skpmu.analysis._findings import ALARMING_DAMPING, POOR_DAMPING
from skpmu.analysis._oscillations import is_serious
from skpmu.analysis._recording import Recording, quantity_of, site_of
from skpmu.estimators.forced._terminals import terminals_of
from skpmu.frame._channels import ANGLES, QUANTITY_WORDS
from skpmu.numerics._intervals import Z_95
from skpmu.numerics._signals.welch import rate_spectrum
from skpmu.numerics._unwrap import TURN
from skpmu.plotting._axes import ALERT, FAINT, add_side_legend, literal
from skpmu.report._document import WIDE, Plot
from skpmu.report._findings import clock_of
from skpmu.report._words import RecordClock

_MOST_POINTS = 6000
_MOST_SITES, _MOST_NAMED, _MOST_SHAPES, _MOST_SHAPE_SITES = 12, 6, 4, 40
FORCED, AMBIENT, _FITTED = "tab:orange", "tab:green", "tab:purple"


def time_axis(ax: Any, clock: RecordClock) -> Any:
    """Label the axis, and return the function from seconds to its coordinates."""
    if not clock.has_dates:
        ax.set_xlabel("time from the first frame (s)")
        return np.asarray
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(
            locator, formats=formats, zero_formats=formats, show_offset=False
        )
    )
    return lambda seconds: dates.date2num(clock.origin) + np.asarray(seconds, float) / 86400


def channel_trace(recording: Recording, name: str) -> pd.Series:
    """One channel by time, named for its axis. An angle is taken against the others, if any."""
    quantity, unit = quantity_of(name), recording.reading.units.get(name)
    label = f"{literal(site_of(name))}\n{QUANTITY_WORDS.get(quantity, '')}".rstrip()
    if quantity not in ANGLES:
        return recording.smooth([name])[name].rename(label + f" ({unit})" * bool(unit))
    kind = "va" if quantity == "ia" else quantity
    others = [other for other in recording.channels(kind) if other != name]
    steps = recording.smooth([name, *others]).interpolate(limit_area="inside").diff()
    common = steps[others].median(axis=1) if others else steps[name].mean()
    angle = np.degrees((steps[name] - common).cumsum()).where(recording.regular[name].notna())
    return angle.rename(f"{label}\nless {'the median' if others else 'its trend'} (°)")


def oscillation_trace(analysis: Analysis, oscillation: pd.Series) -> pd.Series:
    """The power at the site where it swings most, or else the channel that shows it best."""
    recording, site = analysis.recording, oscillation["largest_site"]
    flows = analysis.energy[analysis.energy["oscillation"] == oscillation.name]
    if site not in flows.index or site in recording.distrusted:
        return channel_trace(recording, oscillation["largest_channel"])
    terminals, unit = terminals_of(recording.frame, None, analysis.searched["base_mva"])
    terminal = next(one for one in terminals if one.name == site)
    is_reactive = not flows.at[site, "p_amplitude"] >= np.nan_to_num(flows.at[site, "q_amplitude"])
    values = terminal.signals(recording.smooth(list(terminal.columns)))[:, int(is_reactive)]
    unit = "Mvar" if is_reactive and unit == "MW" else unit
    label = f"{'Q' if is_reactive else 'P'} at {literal(site)} ({unit})"
    return pd.Series(values, recording.regular.index, name=label)


def _frequency_trace(recording: Recording) -> pd.Series:
    if recording.hertz.median() > 10:
        return recording.hertz.rename("frequency (Hz)")
    return 1e3 * recording.hertz.rename("frequency less\nnominal (mHz)")


def draw_timeline(analysis: Analysis, ax: Any) -> None:
    """The record, in what shows its first finding, with its events and ambient stretches."""
    recording, events = analysis.recording, analysis.events
    large = analysis.oscillations[is_serious(analysis.oscillations)]
    trace, worst = _frequency_trace(recording), events.nlargest(1, "severity")
    if len(large):
        trace = oscillation_trace(analysis, large.iloc[0])
    elif len(worst) and not abs(worst["frequency_change_hz"].iloc[0]) > 0.01:
        trace = channel_trace(recording, _telling_channel(recording, worst.iloc[0]))
    elif trace.isna().all() or len(recording.channels("delta")) == 1:
        trace = channel_trace(recording, (recording.channels("vm") or recording.trusted)[0])
    spans = events[["start", "end"]].to_numpy()
    at = _draw_trace(ax, analysis, trace, [*spans, *large[["start", "end"]].to_numpy()])
    entries = {}
    for start, end in at(spans):
        ax.axvspan(start, end, color=ALERT, alpha=0.08, linewidth=0)
        entries["disturbance"] = ax.axvline(start, color=ALERT, linestyle="--", linewidth=1)
    for row, one in enumerate(large.head(3).itertuples()):
        span, height = at([one.start, one.end]), (0.96 - 0.045 * row, 1 - 0.045 * row)
        bar = ax.axvspan(*span, *height, color=FORCED, alpha=0.9 - 0.3 * row, lw=0)
        entries[f"sustained, {one.frequency_hz:.2f} Hz"] = bar
    for stretch in analysis.stretches.itertuples():
        edges = [stretch.start, *np.ravel(sorted(stretch.without)), stretch.end]
        for start, end in at(np.maximum.accumulate(edges)).reshape(-1, 2):
            bar = ax.axvspan(start, end, 0, 0.04, color=AMBIENT, alpha=0.6, lw=0)
            entries["used for the modes"] = bar
    add_side_legend(ax, [(artist, label) for label, artist in entries.items()])


def draw_oscillation(analysis: Analysis, oscillation: pd.Series, ax: Any) -> None:
    """Some cycles of an oscillation, where it is strongest."""
    trace, hertz = oscillation_trace(analysis, oscillation), oscillation["frequency_hz"]
    during, reach = trace.loc[oscillation["start"] : oscillation["end"]], 6 / hertz
    turned = (during.diff() * np.exp(-1j * TURN * hertz * during.index)).fillna(0).to_numpy()
    window = np.ones(min(round(2 * reach / analysis.recording.dt), len(turned)))
    centre = during.index[np.argmax(np.abs(signal.fftconvolve(turned, window, "same")))]
    span = centre - reach, centre + reach
    _draw_trace(ax, analysis, trace.loc[span[0] : span[1]], [span])


def draw_spectrogram(analysis: Analysis, oscillation: pd.Series, ax: Any) -> None:
    """The spectrum against time of the trace that shows an oscillation."""
    trace, dt = oscillation_trace(analysis, oscillation), analysis.recording.dt
    steps = trace.interpolate(limit_area="inside").diff().fillna(0).to_numpy()
    steps = np.clip(steps, *np.quantile(steps, [0.002, 0.998]))  # a glitch sets no colour scale
    width = min(round(max(10, 8 / oscillation["frequency_hz"]) / dt), len(steps) // 2)
    hop = max(width // 8, len(steps) // 500, 1)
    stft = signal.ShortTimeFFT(signal.windows.hann(width), hop, 1 / dt, mfft=2 * width)
    power = stft.spectrogram(steps, detr="constant", p0=0, p1=(len(steps) - 1) // hop + 1)
    shown = stft.f <= np.clip(
        10 * oscillation["frequency_hz"], 0, max(2, 2.5 * oscillation["frequency_hz"])
    )
    decibels = 10 * np.log10(np.maximum(power[shown] / power[shown].max(), 1e-5))
    times = time_axis(ax, clock_of(analysis))(trace.index[::hop])
    mesh = ax.pcolormesh(times, stft.f[shown], decibels, cmap="magma")
    ax.figure.colorbar(mesh, ax=ax, label="power of its rate (dB)")
    ax.set_ylabel("frequency (Hz)")


def draw_energy(analysis: Analysis, oscillation: pd.Series, ax: Any) -> None:
    """The dissipating energy flow at the sites where it is largest."""
    table = analysis.energy
    table = table[table["oscillation"] == oscillation.name].dropna(subset="energy")
    if table.empty:
        raise ValueError("No site has both a voltage and a current.")
    table = table.iloc[np.argsort(-table["energy"].abs().to_numpy())[:_MOST_SITES]]
    table = table.sort_values("energy")
    marked = {oscillation["look_at"]: FORCED} | dict.fromkeys(oscillation["sources"], ALERT)
    colours = [marked.get(site, "0.6") for site in table.index]
    rows = np.arange(len(table))
    ax.barh(rows, table["energy"], xerr=Z_95 * table["energy_se"], color=colours)
    ax.set_yticks(rows, map(literal, table.index), fontsize="small")
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel(f"energy flow out of the unit or bus ({analysis.searched['power_unit']} rad/s)")


def _telling_channel(recording: Recording, event: pd.Series) -> str:
    """The channel in which an event is largest."""
    angles = [f"{quantity}_{event['angle_site']}" for quantity in ("delta", "va")]
    voltage = [f"vm_{event['voltage_site']}"]
    is_dip = abs(event["voltage_change"]) > np.nan_to_num(
        abs(np.radians(event["angle_change_deg"]))
    )
    names = [event["swing_channel"], *(voltage if is_dip else []), *angles, *voltage]
    names += [event["flow_channel"], *recording.trusted]
    return next(name for name in names if name in recording.frame)


def draw_event(analysis: Analysis, event: pd.Series, mode: pd.Series | None, ax: Any) -> None:
    """A disturbance in the channel in which `mode` rings most, or else in which it is largest."""
    recording, start = analysis.recording, event["start"]
    name = _telling_channel(recording, event) if mode is None else mode["largest_channel"]
    span = start - 5, np.clip(event["end"], start + 22, start + 60)
    if pd.notna(event["swing_channel"]):
        margin = max(5, 0.15 * (event["end"] - start))
        span = start - margin, event["end"] + margin
    at = _draw_trace(ax, analysis, channel_trace(recording, name).loc[span[0] : span[1]], [span])
    entries = [(ax.axvline(at(start), color=ALERT, linestyle="--", linewidth=1), "its start")]
    if mode is not None:
        fitted = at([event["ringdown_start"], event["ringdown_end"]])
        bar = ax.axvspan(*fitted, 0, 0.04, color=_FITTED, alpha=0.6, lw=0)
        entries.append((bar, "used for the ringdown"))
    add_side_legend(ax, entries)


def draw_response(analysis: Analysis, event: pd.Series, ax: Any) -> None:
    """The frequency after a loss, with the figures that were read from it."""
    start, before = event["start"], event["before_hz"]
    trace = analysis.recording.frequency.loc[start - 10 : start + 52]
    trace = trace - trace.loc[: start - 0.2].mean() + np.nan_to_num(before)
    label = "frequency (Hz)" if pd.notna(before) else "change of frequency (Hz)"
    at = _draw_trace(ax, analysis, trace.rename(label), [(start + 0.3, start + 52)])
    slope = np.array([0, event["rocof_window_s"]])
    line = trace.loc[start - 1 : start - 0.2].mean() + event["rocof_hz_per_s"] * slope
    entries = [(ax.plot(at(start + slope), line, color=ALERT, linewidth=2)[0], "RoCoF")]
    if pd.notna(event["nadir_hz"]):
        nadir = ax.plot(at(start + event["nadir_after_s"]), event["nadir_hz"], "o", color=_FITTED)
        entries.append((nadir[0], "nadir" if event["loss"] == "generation" else "zenith"))
    if pd.notna(settled := event["settled_hz"]):
        span = at([start + 20, trace.index[-1]])
        entries.append((ax.plot(span, [settled] * 2, color=AMBIENT, linewidth=2)[0], "settled"))
    add_side_legend(ax, entries)


def draw_spectra(analysis: Analysis, ax: Any) -> None:
    """Of the longest stretch, without the times of forced oscillations."""
    recording, stretch = analysis.recording, analysis.stretches.iloc[0]
    names = recording.channels("omega", "freq", "delta", "va", "p", "vm") or recording.trusted
    frame = recording.regular.loc[stretch["start"] : stretch["end"], names].copy()
    for one in analysis.oscillations[is_serious(analysis.oscillations)].itertuples():
        frame.loc[one.start - 5 : one.end + 15] = np.nan
    if frame.count().max() * recording.dt < 20:
        raise ValueError("There are no ambient data alone.")
    hertz, densities = rate_spectrum(frame.to_numpy(), recording.dt)
    quantity, modes = quantity_of(names[0]), analysis.modes["frequency_hz"].to_numpy()
    if quantity not in ANGLES:  # the density of the channel itself, and not of its rate
        densities /= (2 * np.sin(np.pi * hertz[:, None] * recording.dt) / recording.dt) ** 2
    spectra = pd.DataFrame(densities, hertz, names).dropna(axis=1)
    if (spectra := spectra.loc[: np.max(1.3 * modes, initial=2.0)]).empty:
        raise ValueError("No channel has a spectrum.")
    if spectra.shape[1] <= _MOST_NAMED:
        lines = ax.semilogy(spectra.index, spectra.to_numpy(), linewidth=1)
        entries = list(zip(lines, (literal(site_of(name)) for name in spectra), strict=True))
    else:
        each = ax.semilogy(spectra.index, spectra.to_numpy(), color=FAINT, linewidth=0.5)[0]
        mean = ax.semilogy(spectra.index, spectra.mean(axis=1), color="C0")[0]
        entries = [(each, f"{spectra.shape[1]} sites"), (mean, "their mean")]
    marks = [ax.axvline(mode, color="k", linestyle=":", linewidth=1) for mode in modes]
    add_side_legend(ax, entries + [(mark, "mode") for mark in marks[:1]])
    what = "rate of the " * (quantity in ANGLES) + QUANTITY_WORDS.get(quantity, "channel")
    ax.set(xlabel="frequency (Hz)", ylabel=f"spectral density of the\n{what}", xlim=(0, None))


def draw_limits(ax: Any) -> list[tuple[Any, str]]:
    """The two criteria of damping, on an axis in per cent."""
    return [
        (ax.axhline(100 * limit, color=colour, linestyle="--", linewidth=1), f"{100 * limit:g} %")
        for limit, colour in ((POOR_DAMPING, FORCED), (ALARMING_DAMPING, ALERT))
    ]


def draw_modes(modes: pd.DataFrame, ax: Any) -> None:
    """Damping against frequency, beside the planning model's."""
    hertz, ratio = modes["frequency_hz"], 100 * modes["damping_ratio"]
    errors = 100 * Z_95 * modes["damping_se"], Z_95 * modes["frequency_se"]
    entries = [(ax.errorbar(hertz, ratio, *errors, "o", capsize=2, linewidth=1), "measured")]
    planned = modes[["planned_frequency_hz", "planned_damping_ratio"]].astype(float) * [1, 100]
    if planned.notna().any(axis=None):
        across, up = planned.to_numpy().T
        ax.plot([hertz, across], [ratio, up], color=FAINT, linewidth=0.8, zorder=0)
        entries.append((ax.plot(across, up, "x", color="k")[0], "planning model"))
    add_side_legend(ax, entries + draw_limits(ax))
    top = 1.3 * np.nanmax([ratio.max(), planned.max().iloc[1], 8])
    ax.set(xlabel="frequency (Hz)", ylabel="damping (%)", ylim=(min(0, ratio.min() - 1), top))
    ax.set_xlim(0, 1.15 * np.nanmax([hertz.max(), planned.max().iloc[0]]))


def shape_plot(shapes: pd.DataFrame, modes: pd.DataFrame) -> Plot:
    """A row for each site, and a column for each of the least damped modes."""
    shown = modes.nsmallest(_MOST_SHAPES, "damping_ratio")
    sites = shapes[shown.index].abs().max(axis=1).nlargest(_MOST_SHAPE_SITES).index
    order = shapes.loc[sites, shown.index[0]].map(np.real).sort_values().index
    some = f", at the {len(sites)} sites that move most" * (len(sites) < len(shapes))
    caption = (
        f"Mode shapes in the {QUANTITY_WORDS.get(shapes.attrs['quantity'], 'channels')}{some}. "
        "Sites on opposite sides swing against each other. A bar is the part in step with the "
        "largest, and a dot the whole amplitude."
    )
    draw = partial(_draw_shapes, shapes.loc[order], shown.sort_values("frequency_hz"))
    return Plot(caption, draw, (WIDE[0], 1.1 + 0.19 * max(len(sites), 4)), (1, len(shown)))


def _draw_shapes(shapes: pd.DataFrame, modes: pd.DataFrame, ax: Any) -> None:
    rows = np.arange(len(shapes))
    for panel, (at, mode) in zip(np.atleast_1d(ax), modes.iterrows(), strict=True):
        shape = shapes[at].to_numpy()
        panel.barh(rows, shape.real, 0.7, color=np.where(shape.real < 0, "C1", "C0"))
        panel.plot(np.copysign(np.abs(shape), shape.real), rows, "k.", markersize=4)
        panel.axvline(0, color="k", linewidth=0.8)
        panel.set_yticks(rows, map(literal, shapes.index), fontsize="small")
        panel.set(xlim=(-1.1, 1.1), ylim=(-0.6, len(rows) - 0.4), xticks=[-1, 0, 1], axisbelow=True)
        panel.set_title(
            f"{mode['frequency_hz']:.2f} Hz, {100 * mode['damping_ratio']:.1f} %", size="medium"
        )
        panel.grid(axis="y", color="0.93")
        panel.label_outer()


def _draw_trace(ax: Any, analysis: Analysis, trace: pd.Series, events: list) -> Any:
    """The axis holds all of the `events`, and the rest but for a glitch. Returns `time_axis`."""
    if trace.isna().all():
        raise ValueError("The channel is empty.")
    thin, at = thinned(trace), time_axis(ax, clock_of(analysis))
    ax.plot(at(thin.index), thin.to_numpy(), linewidth=0.7)
    levels = [*trace.quantile([0.01, 0.99])]
    levels += [end for span in events for end in trace.loc[span[0] : span[1]].agg(["min", "max"])]
    low, high = np.nanmin(levels), np.nanmax(levels)
    if high > low:
        ax.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(x=0)
    ax.set_ylabel(trace.name)
    return at


def thinned(values: pd.Series) -> pd.Series:
    """At most a few points a pixel: the extremes of each slice of time, and NaN in empty ones."""
    if len(values) <= _MOST_POINTS:
        return values
    edges = np.linspace(values.index[0], values.index[-1], _MOST_POINTS // 2)
    slices = values.groupby(edges[np.searchsorted(edges, values.index, side="right") - 1])
    extremes = [slices.min().reindex(edges), slices.max().reindex(edges)]
    return pd.concat(extremes).sort_index(kind="stable")
