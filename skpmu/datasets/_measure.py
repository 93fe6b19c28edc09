"""From simulated states to what PMUs would report."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.datasets._process import Process
from skpmu.frame._channels import QUANTITIES, channel_name, listed, parse_channel
from skpmu.grid._dynamics import Dynamics

_ROWS_AT_ONCE = 2048


def channels(process: Process, states: Array, phasors: bool) -> dict[str, Array]:
    """The columns of the PMU frame, for rows of the process's absolute states."""
    dynamics = process.dynamics
    machines, loads = process.grid.machines, dynamics.dynamic_loads
    x, u = process.split(states)
    seen = [*range(2 * len(machines)), *range(-2 * len(loads), 0)]
    columns = {dynamics.states[k]: x[:, k] for k in seen}
    if not (phasors or loads):
        return columns

    # A block of rows at a time, to stay in the processor's cache.
    blocks = [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(x), _ROWS_AT_ONCE)]
    voltage, current = np.concatenate([dynamics.phasors(x[k], u[k]) for k in blocks], axis=1)
    if not phasors:
        return columns | _columns("vm", loads, np.abs(voltage[:, len(machines) :]))
    for kind, values in {"v": voltage, "i": current}.items():
        columns |= _columns(f"{kind}m", machines + loads, np.abs(values))
        columns |= _columns(f"{kind}a", machines + loads, np.angle(values))
    turning = np.vstack([_turning(dynamics, x[k], u[k], voltage[k]) for k in blocks])
    return columns | _columns("freq", machines, process.grid.frequency + turning / (2 * np.pi))


def degrade(
    frame: pd.DataFrame,
    sensor_noise: float | Mapping[str, float],
    lost_frames: float,
    missing: Iterable[str],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Add sensor noise, blank the lost frames and drop the sites without a PMU."""
    parts = [channel for channel in map(parse_channel, frame.columns) if channel]
    sites = dict.fromkeys(channel.site for channel in parts)
    missing = [missing] if isinstance(missing, str) else list(missing)
    if unknown := [site for site in missing if site not in sites]:
        raise ValueError(f"missing names {listed(unknown)}. Choose from {listed(sites)}.")
    if set(missing) == set(sites):
        raise ValueError("missing names every site. Leave at least one PMU.")
    if not 0 <= lost_frames < 1:
        raise ValueError(f"lost_frames must be a fraction from 0 to below 1, got {lost_frames}.")

    values = frame.to_numpy(copy=True)
    by_quantity = _sensor_levels(sensor_noise)
    levels = np.array([by_quantity.get(channel.quantity, 0.0) for channel in parts])
    if levels.any():
        values += levels * rng.standard_normal(values.shape)
        wrapped = [channel.quantity in ("va", "ia") for channel in parts]
        values[:, wrapped] = np.angle(np.exp(1j * values[:, wrapped]))
    if lost_frames:
        values[rng.random(len(values)) < lost_frames] = np.nan
    kept = [channel.site not in missing for channel in parts]
    return pd.DataFrame(values[:, kept], frame.index, frame.columns[kept])


def _sensor_levels(sensor_noise: float | Mapping[str, float]) -> dict[str, float]:
    if isinstance(sensor_noise, Mapping):
        levels = dict(sensor_noise)
    else:
        levels = dict.fromkeys(QUANTITIES, sensor_noise) | {"freq": sensor_noise / (2 * np.pi)}
    if any(key not in QUANTITIES or not 0 <= level < np.inf for key, level in levels.items()):
        raise ValueError(
            "sensor_noise must be a standard deviation, or a mapping to one from any of "
            f"{', '.join(QUANTITIES)}; got {sensor_noise!r}."
        )
    return levels


def _turning(dynamics: Dynamics, x: Array, u: Array, voltage: Array) -> Array:
    """How fast the machines turn their terminal voltages, in rad/s.

    The loads are held still, because their noise has no derivative.
    """
    nudge = 1e-5
    motion = dynamics.rates(x, u, dynamics.voltage(x, u))
    motion[:, x.shape[1] - 2 * len(dynamics.dynamic_loads) :] = 0
    later, _ = dynamics.phasors(x + nudge * motion, u)
    return np.angle(later / voltage)[:, : dynamics.n_machines] / nudge


def _columns(quantity: str, sites: list[str], values: Array) -> dict[str, Array]:
    return {
        channel_name(quantity, site): column for site, column in zip(sites, values.T, strict=True)
    }
