"""The disturbances of a recording: when, how large, where, and how the grid rang after each."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skpmu.estimators._raw_channels import per_unit
from skpmu.estimators.ringdown._estimator import RingdownEstimator
from skpmu.frame._channels import quantities_of
from skpmu.numerics._disturbances import find_disturbances
from skpmu.report._channels import Channels, site_of
from skpmu.report._messages import collected_warnings
from skpmu.report._oscillations import natural_modes

_BEFORE = 2.0  # s before an event that give its reference level
_LEAST_SPAN = 10.0  # s in which its size is measured: the frequency's nadir comes within them


@dataclass(frozen=True)
class Event:
    """A disturbance. Times are seconds from the first frame."""

    start: float
    end: float
    kind: str
    frequency_change_hz: float = np.nan
    voltage_change: float = np.nan  # a fraction, at `voltage_site`
    voltage_site: str | None = None
    angle_change_deg: float = np.nan  # against the median site, at `angle_site`
    angle_site: str | None = None
    ringdown: RingdownEstimator | None = None
    modes: pd.DataFrame = field(default_factory=lambda: natural_modes(None))
    no_modes_reason: str | None = None

    @property
    def dominant(self) -> pd.Series | None:
        """The mode that rang most."""
        if self.ringdown is None or self.modes.empty:
            return None
        shares = self.ringdown.modes_["energy_share"]
        return self.modes.loc[shares[self.modes.index].idxmax()]


def find_events(
    channels: Channels, oscillations: pd.DataFrame, known: list[tuple[float, float]]
) -> list[Event]:
    """The disturbances, with those that the grid's model has shown: `known` (time, error)."""
    regular, dt = channels.regular, channels.dt
    rows = regular.index.searchsorted(oscillations[["start", "end"]].to_numpy(dtype=float))
    bursts = np.c_[rows, oscillations["frequency_hz"]]
    found = find_disturbances(regular.to_numpy(), dt, quantities_of(regular), bursts=bursts)
    spans = [(regular.index[one.start], regular.index[one.stop - 1], one.kind) for one in found]
    for time, error in known:
        if all(abs(time - start) > error for start, _, _ in spans):
            spans.append((time, min(time + _LEAST_SPAN, regular.index[-1]), "jump"))
    return [
        Event(round(start, 6), round(end, 6), kind, **_sizes(channels, start, end))
        for start, end, kind in sorted(spans)
    ]


def _sizes(channels: Channels, start: float, end: float) -> dict:
    rows = slice(start - _BEFORE, max(end, start + _LEAST_SPAN))
    quantities = pd.Series(quantities_of(channels.trusted), channels.trusted)
    sizes: dict = {"frequency_change_hz": _largest(_change(channels.frequency.loc[rows], start))[0]}
    if names := list(quantities.index[quantities == "vm"]):
        voltages = channels.regular.loc[rows, names]
        changes = _change(voltages, start)
        level = voltages.loc[start:].bfill().iloc[0] - changes.bfill().iloc[0]
        changes /= level.where(level > voltages.max() / 2)  # a dead bus has no relative change
        sizes["voltage_change"], sizes["voltage_site"] = _largest(changes)
    for quantity in ("va", "delta"):
        if names := list(quantities.index[quantities == quantity]):
            changes = np.degrees(_change(channels.regular.loc[rows, names], start))
            if len(names) > 1:
                changes = changes.sub(changes.median(axis=1), axis=0) * (1 + (len(names) == 2))
            elif quantity == "va":  # alone, it shows only the frequency
                continue
            sizes["angle_change_deg"], sizes["angle_site"] = _largest(changes)
    return sizes


def _change(values: pd.DataFrame | pd.Series, start: float) -> pd.DataFrame:
    """Each column after `start`, less its level before, or else its first value."""
    table = pd.DataFrame(values)
    level = table[table.index < start].median().fillna(table.bfill().iloc[0])
    return table.loc[start:] - level


def _largest(changes: pd.DataFrame) -> tuple[float, str | None]:
    sizes = changes.abs().fillna(-1).to_numpy()
    if sizes.max(initial=-1) < 0:
        return np.nan, None
    row, column = np.unravel_index(np.argmax(sizes), sizes.shape)
    return float(changes.iat[row, column]), site_of(str(changes.columns[column]))


def ringdown_of(event: Event, channels: Channels, until: float, forced_hz: np.ndarray) -> dict:
    """The fields of `event` that a fit of its free response, which ends by `until`, fills."""
    # Ambient seconds in front let the estimator find the last switching.
    frame = channels.between(event.start - _LEAST_SPAN * (event.kind != "growing"), until)
    frame = frame[channels.trusted]
    try:
        with collected_warnings():  # the report words what they would say
            model = RingdownEstimator(duration=20.0).fit(frame)
    except ValueError as error:
        return {"no_modes_reason": str(error)}
    levels, eigenvalues = (
        frame.mean().abs().fillna(0).to_numpy(),
        model.modes_["eigenvalue"].to_numpy(),
    )
    sizes = model.mode_amplitudes_ * per_unit(channels.trusted, levels, eigenvalues)
    modes = natural_modes(model).assign(largest_channel=[sizes[at].idxmax() for at in sizes])
    frequencies = modes["frequency_hz"].to_numpy(dtype=float)
    is_forced = (np.abs(frequencies[:, None] / forced_hz - 1) < 0.03).any(axis=1)
    modes = modes[~is_forced | (event.kind == "growing")]
    reason = "No natural mode rings above the ambient noise." if modes.empty else None
    return {"ringdown": model, "modes": modes, "no_modes_reason": reason}
