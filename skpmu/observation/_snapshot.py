"""A record's phasors in per unit, and their means: one picture of the network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from skpmu._typing import Array
from skpmu.grid._sites import Placement, Site

_NORMAL_MEDIAN = stats.norm.isf(0.25)  # of the absolute value
DEAD = 0.02  # p.u.; a bus under this voltage is switched off, or its PMU is


class Correction(NamedTuple):
    """A mistake of wiring or naming, put right by exchanging two sites or by `gains` on each."""

    kind: str
    sites: tuple[int, ...]
    gains: tuple[complex, complex] = (1, 1)  # of the voltage and the current
    exchanged: str = ""  # "v", "i" or both

    def applied(self, phasors: Array) -> Array:
        """Phasors, (n_sites, 2), as they should have been."""
        sites, corrected = list(self.sites), phasors.copy()
        is_exchanged = [part in self.exchanged for part in "vi"]
        corrected[sites] = np.where(is_exchanged, phasors[sites[::-1]], phasors[sites]) * self.gains
        return corrected


class Snapshot(NamedTuple):
    """Mean phasors by site, NaN where there is none, and the standard errors of those means."""

    sites: tuple[Site, ...]
    phasors: Array  # (n_sites, 2): voltage and current
    noise: Array  # (n_sites, 2, 2): along each phasor and across it, in p.u.

    def key(self) -> tuple:
        return self.sites, self.phasors.tobytes(), self.noise.tobytes()

    def turned_to(self, bus_voltages: Array) -> Self:
        """The snapshot with the common angle of these voltages."""
        voltages = bus_voltages[[site.bus for site in self.sites]]
        overlap = np.nansum(self.phasors[:, 0] * voltages.conj())
        return self._replace(phasors=self.phasors * np.exp(-1j * np.angle(overlap)))

    def corrected(self, corrections: Sequence[Correction], bus_voltages: Array) -> Self:
        """The snapshot with mistakes put right, and turned to these voltages again."""
        phasors = self.phasors
        for correction in corrections:
            phasors = correction.applied(phasors)
        return self._replace(phasors=phasors).turned_to(bus_voltages) if corrections else self

    def without(self, lost: Array) -> Self:
        """The snapshot without the phasors of this mask."""
        return self._replace(phasors=np.where(lost, np.nan, self.phasors))


@dataclass(frozen=True, eq=False)
class Phasors:
    """The frames that have a voltage, in order."""

    sites: tuple[Site, ...]
    values: Array  # (n_samples, n_sites, 2): voltage and current, NaN where lost
    seconds: Array
    index: pd.Index

    @classmethod
    def read(cls, placement: Placement, frame: pd.DataFrame, seconds: Array) -> Self:
        values = cls.values_of(placement, frame)
        kept = np.isfinite(values[:, :, 0]).any(axis=1)
        return cls(placement.sites, values[kept], seconds[kept], frame.index[kept])

    @staticmethod
    def values_of(placement: Placement, frame: pd.DataFrame) -> Array:
        """The `values` of every row."""
        voltage, current = placement.phasors(frame)
        has_voltage = [site.has_voltage for site in placement.sites]
        # A PMU that has lost its signal reports zeros, for its current too.
        current[np.isnan(voltage) & has_voltage & (current == 0)] = np.nan
        voltage[np.abs(voltage) < DEAD] = np.nan
        return np.stack([voltage, current], axis=-1)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Self:
        return replace(
            self, values=self.values[rows], seconds=self.seconds[rows], index=self.index[rows]
        )

    def followed_by(self, later: Self) -> Self:
        return replace(
            self,
            values=np.concatenate([self.values, later.values]),
            seconds=np.concatenate([self.seconds, later.seconds]),
            index=self.index.append(later.index),
        )

    def row_at(self, seconds: float) -> int:
        """The first row at or after a time."""
        return int(np.searchsorted(self.seconds, seconds - 1e-6))

    def common_angle(self) -> Array:
        """The turning that all voltages share from one frame to the next, summed up."""
        voltage = self.values[:, :, 0]
        return np.cumsum(np.r_[0, np.angle(np.nansum(voltage[1:] * voltage[:-1].conj(), axis=1))])

    def steady(self) -> Array:
        """The values without their common angle."""
        return self.values * np.exp(-1j * self.common_angle())[:, None, None]

    def scatter(self, span: int = 1) -> Array:
        """The white noise of one frame, from second differences, laid out as `Snapshot.noise`."""
        return _median(np.abs(bends(self.steady(), span))) / _NORMAL_MEDIAN / np.sqrt(6)

    def snapshot(self, bus_voltages: Array, scatter: Array | None = None) -> Snapshot:
        """Average the frames, and turn the result to the angle of `bus_voltages`.

        The network equations are linear in the phasors, so they hold for the mean, however the
        machines swing. A phasor that is lost in most frames counts as not measured.
        """
        values = self.steady()
        counts = np.isfinite(values).sum(axis=0)
        lost = 1 - counts / len(values)
        mean = np.where(counts >= counts.max() / 2, _mean(values), np.nan)
        scatter = self.scatter() if scatter is None else scatter
        # The grid moved on while a phasor was lost, and the others saw that.
        missed = lost**2 * _mean(np.abs(values - mean) ** 2)
        variance = scatter**2 / np.maximum(counts, 1)[..., None] + np.nan_to_num(missed)[..., None]
        return Snapshot(self.sites, mean, np.sqrt(variance)).turned_to(bus_voltages)


def are_enough(measured: ArrayLike) -> bool:
    """Whether these phasors, a mask (n_sites, 2), say anything about the network."""
    voltages, currents = np.sum(measured, axis=0)
    return bool(voltages > 0 and voltages + currents >= 2)


def bends(values: Array, span: int) -> Array:
    """Second differences over `span` frames, along each phasor and across it on a last axis."""
    middle = values[span:-span]
    sizes = np.abs(middle)
    with np.errstate(invalid="ignore"):
        back = np.where(sizes == 0, 1, middle.conj() * (1 / (sizes + (sizes == 0))))
    second = (values[2 * span :] - 2 * middle + values[: -2 * span]) * back
    return np.stack([second.real, second.imag], axis=-1)


def pooled(snapshots: Sequence[Snapshot]) -> Snapshot:
    """The mean of snapshots, at the phasors that all of them have."""
    first = snapshots[0]
    total, variance = np.zeros_like(first.phasors), np.zeros_like(first.noise)
    for snapshot in snapshots:
        rows = {site.name: row for row, site in enumerate(snapshot.sites)}
        order = np.array([rows.get(site.name, -1) for site in first.sites])
        phasors = np.where(order[:, None] < 0, np.nan, snapshot.phasors[order])
        total += phasors
        variance += snapshot.noise[order] ** 2
    return Snapshot(first.sites, total / len(snapshots), np.sqrt(variance) / len(snapshots))


def _mean(values: Array) -> Array:
    """The mean over the first axis, without NaN and without a warning where all are."""
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), np.nan)


def _median(values: Array) -> Array:
    """The median over the first axis, without NaN; zero where all are."""
    if len(values) == 0:
        return np.zeros(values.shape[1:])
    middle = np.isfinite(values).sum(axis=0, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])
