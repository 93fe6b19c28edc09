"""The columns of the loads, and their lagged moments in constant memory."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.loads._variogram import Variogram, moments_by_lag
from skpmu.frame._channels import channel_name, listed, sites_of
from skpmu.frame._chunks import concatenated
from skpmu.frame._phasors import (
    load_admittance,
    load_phasor_sites,
    phasor_columns,
    phasor_sites,
    phasors_of,
)
from skpmu.frame._records import Record
from skpmu.numerics._moments import LaggedMoments

# Small chunks wait until there are this many rows, since each update costs a call for each lag.
_BATCH = 1024


@dataclass(frozen=True)
class LoadLayout:
    """The loads of a frame, and the columns that they are read from."""

    loads: tuple[str, ...]
    columns: tuple[Hashable, ...]
    from_phasors: bool = False

    @classmethod
    def of(cls, columns: Sequence[Hashable], named: Sequence[str]) -> "LoadLayout":
        """Find the loads; `named` are the sites that the noise levels name, if they name any."""
        if not any(isinstance(name, str) for name in columns) and len(columns) % 3 == 0:
            numbers = [str(number + 1) for number in range(len(columns) // 3)]
            return cls(tuple(named if len(named) == len(numbers) else numbers), tuple(columns))
        if loads := list(dict.fromkeys(sites_of(columns, "g") + sites_of(columns, "b"))):
            needed = _names(loads, ("g", "b", "vm"))
            if absent := [name for name in needed if name not in columns]:
                raise ValueError(
                    f"The frame lacks {listed(absent)}: each load needs its g_, b_ and vm_ column. "
                    "Add them, or drop the load's other columns."
                )
            return cls(tuple(loads), tuple(needed))
        loads = [site for site in phasor_sites(columns) if site in named]
        if loads := loads or load_phasor_sites(columns):
            return cls(tuple(loads), tuple(phasor_columns(loads)), from_phasors=True)
        raise ValueError(
            f"There is no load among the {len(columns)} feature(s) {listed(columns)}. A load has "
            "the columns g_, b_ and vm_<load>, or vm_, va_, im_ and ia_<load>; the phasors of "
            "machines do not count. An array holds all g, then all b, then all voltages."
        )

    @property
    def states(self) -> list[str]:
        return _names(self.loads, ("g", "b"))

    def series(self, values: Array) -> Array:
        """The blocks g, b, P, Q and V, each with a column for each load."""
        if self.from_phasors:
            values = load_admittance(*phasors_of(values))
        g, b, voltage = np.split(values, 3, axis=1)
        voltage = np.where(voltage == 0, np.nan, voltage)
        return np.hstack([g, b, g * voltage**2, b * voltage**2, voltage])


def _names(loads: Sequence[str], quantities: Sequence[str]) -> list[str]:
    return [channel_name(quantity, load) for quantity in quantities for load in loads]


@dataclass(frozen=True)
class LoadSums:
    """The moments of each load at many lags and, last, those of all loads together at lag zero.

    Attributes
    ----------
    finished : list of Variogram
        Of the records that have ended.
    moments : list of list of LaggedMoments
        By lag, of the record that goes on.
    recent : Record
        Its latest rows, of which only the first `n_summed` are in `moments`.
    """

    layout: LoadLayout
    longest: int
    finished: list[Variogram] | None = None
    moments: list[list[LaggedMoments]] | None = None
    recent: Record | None = None
    n_summed: int = 0
    alpha: float = 0.0
    noticed: tuple[int, ...] = ()  # the stream asks for changes that were detected: there are none

    def of_records(self, records: list[Record]) -> "LoadSums":
        """These sums and further records, none of which pairs up with another."""
        sums = self
        for record in records:
            sums = LoadSums(
                self.layout, self.longest, sums.variograms(), alpha=self.alpha
            ).extended(record)
        return sums

    def extended(self, record: Record) -> "LoadSums":
        """These sums and the rows that follow on."""
        new = Record(self.layout.series(record.values), record.frame_numbers, record.dt)
        recent = new if self.recent is None else concatenated(self.recent, new)
        sums = replace(self, recent=recent)
        return sums._summed() if len(recent.values) >= _BATCH else sums

    def _summed(self) -> "LoadSums":
        recent, n = self.recent, len(self.layout.loads)
        if recent is None or self.n_summed == len(recent.values):
            return self
        values, start = recent.padded(self.longest), recent.padded_rows(self.longest)[self.n_summed]
        n_new, weights = len(recent.values) - self.n_summed, None
        if self.alpha:
            weights = np.zeros(len(values))
            weights[recent.padded_rows(self.longest)[-n_new:]] = (1 - self.alpha) ** np.arange(
                n_new
            )[::-1]
        moments = [
            moments_by_lag(values[:, at::n], self.longest, start, weights) for at in range(n)
        ]
        moments.append(moments_by_lag(values[:, : 2 * n], 0, start, weights))
        decay = (1 - self.alpha) ** n_new
        finished = self.finished and [old.scaled(decay, decay) for old in self.finished]
        if self.moments is not None:
            pairs = zip(self.moments, moments, strict=True)
            moments = [
                [a.decayed(decay) + b for a, b in zip(old, new, strict=True)] for old, new in pairs
            ]
        last = slice(-self.longest, None)
        tail = Record(recent.values[last].copy(), recent.frame_numbers[last].copy(), recent.dt)
        return replace(
            self, finished=finished, moments=moments, recent=tail, n_summed=len(tail.values)
        )

    def variograms(self) -> list[Variogram] | None:
        """All that was fed: for each load over (g, b, P, Q, V), and last over all g and b."""
        sums = self._summed()
        if sums.moments is None:
            return sums.finished
        current = [Variogram.of(by_lag) for by_lag in sums.moments]
        if sums.finished is None:
            return current
        return [old + new for old, new in zip(sums.finished, current, strict=True)]
