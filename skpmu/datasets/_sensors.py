"""What instrument transformers and PMUs do to exact channels."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from skpmu._typing import Array, PerSite
from skpmu.frame._channels import QUANTITIES, Channel, by_name, listed, parse_channel
from skpmu.grid._grid import overlay

_MAGNITUDES, _PHASES = ("vm", "im"), ("va", "ia")
# IEEE C37.118.1, annex C: the class M filters are about ten frames long, and pass up to about a
# third of the frame rate.
_M_HALF_WIDTH, _M_CUTOFF = 5, 1 / 3


def is_delayed(delay: PerSite) -> bool:
    named = by_name(delay)
    return bool(np.any(np.asarray(delay if named is None else list(named.values())) != 0))


def reported(
    exact: pd.DataFrame,
    steps: int,
    rate: float,
    pmu_filter: str | None,
    delay: PerSite,
    nominal_frequency: float,
) -> pd.DataFrame:
    """A frame for every `steps` rows of `exact`, filtered and delayed."""
    index = pd.Index(np.arange(len(exact) // steps) / rate, name="time")
    if pmu_filter is None and not is_delayed(delay):
        return exact.iloc[::steps].set_axis(index)
    if pmu_filter not in (None, "P", "M"):
        raise ValueError(f"pmu_filter must be 'P', 'M' or None, got {pmu_filter!r}.")
    channels, step = _channels(exact), 1 / (rate * steps)
    sites = list(dict.fromkeys(channel.site for channel in channels))
    delays = overlay(np.zeros(len(sites)), delay, sites, "delay")
    if delays.max() >= len(index) / rate:
        raise ValueError(f"delay is in seconds, and {delays.max():g} s is longer than the record.")

    # A triangle: over two cycles for class P, and over two steps it interpolates.
    half_width = {None: step, "P": 1 / nominal_frequency, "M": _M_HALF_WIDTH / rate}[pmu_filter]
    reach = int((half_width + delays.max()) / step) + 1
    times = np.c_[-reach : reach + 1] * step + delays[[sites.index(c.site) for c in channels]]
    weights = np.maximum(1 - np.abs(times) / half_width, 0)
    if pmu_filter == "M":
        hamming = (0.54 + 0.46 * np.cos(np.pi * times / half_width)) * (weights > 0)
        weights = np.sinc(2 * _M_CUTOFF * rate * times) * hamming
    weights /= weights.sum(axis=0)

    # A PMU filters the complex phasor, so its two columns hold the real and imaginary parts.
    values = exact.to_numpy(copy=True)
    phases = [k for k, channel in enumerate(channels) if channel.quantity in _PHASES]
    sizes = exact.columns.get_indexer([f"{name[0]}m{name[2:]}" for name in exact.columns[phases]])
    phasors = values[:, sizes] * np.exp(1j * values[:, phases])
    values[:, sizes], values[:, phases] = phasors.real, phasors.imag
    padded = np.pad(values, [(reach, reach), (0, 0)], "reflect", reflect_type="odd")
    values = np.zeros((len(index), len(channels)))
    for k in np.flatnonzero(weights.any(axis=1)):
        values += weights[k] * padded[k::steps][: len(index)]
    phasors = values[:, sizes] + 1j * values[:, phases]
    values[:, sizes], values[:, phases] = np.abs(phasors), np.angle(phasors)
    return pd.DataFrame(values, index, exact.columns)


def degrade(
    frame: pd.DataFrame,
    sensor_noise: float | Mapping[str, float],
    sensor_bias: float | Mapping[str, float],
    lost_frames: float,
    missing: Iterable[str],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Add sensor noise and bias, blank the lost frames and drop the sites without a PMU."""
    channels = _channels(frame)
    sites = dict.fromkeys(channel.site for channel in channels)
    missing = [missing] if isinstance(missing, str) else list(missing)
    if unknown := [site for site in missing if site not in sites]:
        raise ValueError(f"missing names {listed(unknown)}. Choose from {listed(sites)}.")
    if set(missing) == set(sites):
        raise ValueError("missing names every site. Leave at least one PMU.")
    if not 0 <= lost_frames < 1:
        raise ValueError(f"lost_frames must be a fraction from 0 to below 1, got {lost_frames}.")

    values, quantities = frame.to_numpy(copy=True), np.array([c.quantity for c in channels])
    is_phase = np.isin(quantities, _PHASES)
    noise = _levels(sensor_noise, quantities, QUANTITIES, "sensor_noise")
    bias = _levels(sensor_bias, quantities, _MAGNITUDES + _PHASES, "sensor_bias")
    if noise.any():
        is_dead = (values == 0) & (quantities == "im")
        values += noise * rng.standard_normal(values.shape)
        values[is_dead] = np.abs(values[is_dead])
    if lost_frames:
        values[rng.random(len(values)) < lost_frames] = np.nan
    if bias.any():
        errors = bias * rng.uniform(-1, 1, len(bias))
        values += np.where(is_phase, errors, errors * values)
    if noise.any() or bias.any():
        values[:, is_phase] = np.angle(np.exp(1j * values[:, is_phase]))
    kept = [channel.site not in missing for channel in channels]
    return pd.DataFrame(values[:, kept], frame.index, frame.columns[kept], copy=False)


def _channels(frame: pd.DataFrame) -> list[Channel]:
    return [channel for channel in map(parse_channel, frame.columns) if channel]


def _levels(
    given: float | Mapping[str, float], quantities: Array, allowed: tuple[str, ...], name: str
) -> Array:
    """The level of each column. One number for all takes frequencies in rad/s."""
    if isinstance(given, Mapping):
        levels = dict(given)
    else:
        levels = {key: given / (2 * np.pi if key == "freq" else 1) for key in allowed}
    if any(key not in allowed or not 0 <= level < np.inf for key, level in levels.items()):
        raise ValueError(
            f"{name} must be a number from zero, or a mapping to one from any of "
            f"{', '.join(allowed)}; got {given!r}."
        )
    return np.array([levels.get(quantity, 0.0) for quantity in quantities])
