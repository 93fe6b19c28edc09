"""Natural modes as a table, without those that are only the sidebands of a forced oscillation."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from skpmu._doubts import Doubt, voice
from skpmu.analysis._oscillations import SAME_FREQUENCY
from skpmu.analysis._planning import PLANNED_COLUMNS
from skpmu.analysis._recording import Recording, quantity_of, site_of
from skpmu.analysis._setting import Setting
from skpmu.analysis._tables import table_of
from skpmu.estimators.modes._estimator import ModeEstimator
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import quantities_of
from skpmu.numerics._intervals import Z_95
from skpmu.numerics._signals.steps import zero_filled
from skpmu.numerics._unwrap import TURN

MODE_COLUMNS = [
    *("frequency_hz", "frequency_se", "frequency_low", "frequency_high"),
    *("damping_ratio", "damping_se", "damping_low", "damping_high", "largest_channel"),
]
_ALL_COLUMNS = [
    *("data", "part", "start", "end", *MODE_COLUMNS, "site", "swing", "energy_share", "forced"),
    *("relative_amplitude", *PLANNED_COLUMNS, "mode"),
]
# Faster modes are those of controls and instruments, for which a few percent is no danger.
FASTEST_SWING = 2.5  # Hz
_STOOD_IN = 0.2  # share of machines without a PMU, with which a mode is the model's, not measured
# The least share of a swing of the frequency that the same PMU's angle shows. The grid's own swing
# gives one or more, since the frequency is filtered.
_ECHO = 0.6
_CARRIER_SECONDS = 30.0  # over which the phase of a forced oscillation is taken to be steady
_SKIRT = 0.1  # of a line's frequency: how far its sidebands reach
_LOPSIDED = 3.0  # ratio of the variances of amplitude and phase; a natural mode's is about one


def natural_modes(model: Any, trusted: Collection[str] = ()) -> pd.DataFrame:
    """The oscillatory modes with their 95 % intervals, under their labels in ``modes_``."""
    if model is None:
        return pd.DataFrame(columns=MODE_COLUMNS, dtype=float)
    table = model.modes_
    own = {name: column.to_numpy() for name, column in table.items()}
    for name, centre in (("frequency", "frequency_hz"), ("damping", "damping_ratio")):
        reach = Z_95 * own[f"{name}_se"]
        own |= {f"{name}_low": own[centre] - reach, f"{name}_high": own[centre] + reach}
    amplitudes = getattr(model, "relative_amplitudes_", None)
    sizes = _trusted_rows(model.mode_shapes_ if amplitudes is None else amplitudes, trusted)
    values = np.abs(sizes.to_numpy())
    own["largest_channel"] = sizes.index[values.argmax(axis=0)]
    if amplitudes is not None:
        own["relative_amplitude"] = values.max(axis=0)
    is_natural = (own["frequency_hz"] > 0) & np.logical_not(own.get("sustained", False))
    is_natural &= np.logical_not(own.get("unmeasured_share", 0) > _STOOD_IN)
    names = MODE_COLUMNS + [name for name in ("swing", "relative_amplitude") if name in own]
    return pd.DataFrame({name: own[name][is_natural] for name in names}, table.index[is_natural])


def _trusted_rows(table: pd.DataFrame, trusted: Collection[str]) -> pd.DataFrame:
    """The rows of a table by channel that are trusted, or all if it has none of those."""
    kept = table[table.index.isin(list(trusted))]
    return kept if len(kept) else table


def of_the_grid(modes: pd.DataFrame, model: Any) -> pd.DataFrame:
    """Without those that a PMU's frequency shows and its angle does not, which are its own."""
    sizes = model.relative_amplitudes_
    for at, name in modes["largest_channel"].items():
        angle = f"va_{site_of(name)}"
        is_seen = (
            angle not in sizes.index or not 0 < sizes.at[angle, at] < _ECHO * sizes.at[name, at]
        )
        if quantity_of(name) == "freq" and not is_seen:
            statement = (
                f"A resonance at {modes.at[at, 'frequency_hz']:.2f} Hz shows in the frequency of "
                f"{site_of(name)} and not in its angle, so it is taken for the PMU's own."
            )
            voice(Doubt("resonance of a PMU", statement, category=DataWarning, site=site_of(name)))
            modes = modes.drop(at)
    return modes


def without_sidebands(
    modes: pd.DataFrame, oscillations: pd.DataFrame, recording: Recording, span: tuple[float, float]
) -> pd.DataFrame:
    """The modes that stand on their own, and whether each has a forced oscillation on it.

    A line of uneven size or phase has a skirt that looks like a mode. But a skirt moves the line's
    amplitude or its phase, where a natural mode under the line moves both alike.
    """
    modes = modes.assign(forced=False)
    for line in oscillations.itertuples():
        hertz = modes["frequency_hz"]
        reach = np.maximum(2 * modes["damping_ratio"], SAME_FREQUENCY) * hertz
        offsets = (hertz - line.frequency_hz).abs()
        for at in modes.index[offsets < _SKIRT * hertz]:
            rows = slice(max(span[0], line.start), min(span[1], line.end))
            name = line.largest_channel
            series = recording.regular.loc[
                rows, name if name in recording.frame else modes.at[at, "largest_channel"]
            ]
            is_on_it, width = offsets[at] < reach[at], max(reach[at], offsets[at])
            is_its_own = is_on_it and (line.whole_hertz or line.frequency_hz > FASTEST_SWING)
            if is_its_own or _is_modulated(series, line.frequency_hz, width, recording.dt):
                modes = modes.drop(at)
            elif is_on_it and not line.negligible:
                modes.loc[at, "forced"] = True
    return modes


def _is_modulated(series: pd.Series, hertz: float, width: float, dt: float) -> bool:
    turned = zero_filled(series.diff().to_numpy()) * np.exp(-1j * TURN * hertz * series.index)
    envelope = ndimage.gaussian_filter1d(np.asarray(turned), 1 / (TURN * width * dt))
    carrier = ndimage.uniform_filter1d(envelope, round(_CARRIER_SECONDS / dt))
    rest = envelope * np.exp(-1j * np.angle(carrier)) - np.abs(carrier)
    in_size, in_phase = rest.real.var(), rest.imag.var()
    return bool(max(in_size, in_phase) > _LOPSIDED * min(in_size, in_phase))


def all_modes_table(
    parts: list[tuple[str, int, float, float, pd.DataFrame]], setting: Setting
) -> pd.DataFrame:
    """The modes of each (data, part, start, end) in one table; ``mode`` is the fit's label."""
    rows = [
        {"data": data, "part": part, "start": start, "end": end, "mode": label} | mode
        for data, part, start, end, modes in parts
        for label, mode in modes.to_dict("index").items()
    ]
    table = table_of(rows, _ALL_COLUMNS, dict.fromkeys(MODE_COLUMNS[:-1], float))
    table["site"] = [setting.name_of(site_of(name)) for name in table["largest_channel"]]
    return table.assign(forced=table["forced"].eq(True), contradicts=table["contradicts"].eq(True))


def shapes_by_site(
    model: Any, modes: pd.DataFrame, recording: Recording, setting: Setting
) -> pd.DataFrame:
    """The shape of each of `modes` in one quantity, which ``attrs["quantity"]`` names."""
    if modes.empty:
        return pd.DataFrame()
    shapes = model.mode_shapes_[modes["mode"]]
    if isinstance(model, ModeEstimator):
        shapes = _trusted_rows(shapes[(shapes != 0).any(axis=1)], recording.trusted)
    quantities = pd.Index(quantities_of(shapes.index))
    quantity = next(q for q in ("omega", "delta", "va", "freq", *quantities) if q in quantities)
    shapes = shapes[quantities == quantity].set_axis(modes.index, axis=1)
    shapes = shapes.rename(lambda name: setting.name_of(site_of(name))).rename_axis("site")
    shapes /= shapes.to_numpy()[np.abs(shapes.to_numpy()).argmax(axis=0), range(shapes.shape[1])]
    shapes.attrs = {"quantity": quantity}
    return shapes
