"""From a record of phasors to a p-value, and to the place of the change."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering, voice
from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.detection._location import Location, UnusableRecordError, location_tables
from skpmu.detection.network._calibration import Calibration, calibrate
from skpmu.detection.network._detectability import detectability
from skpmu.detection.network._jumps import last_stretch
from skpmu.detection.network._verdict import Verdict, judge
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import channel_name, listed
from skpmu.frame._dataframes import as_pandas
from skpmu.frame._phasors import site_names
from skpmu.frame._records import clock_of
from skpmu.grid._sites import Placement, place_sites
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import Reference
from skpmu.observation._hypotheses import Cause
from skpmu.observation._model import NetworkModel
from skpmu.observation._observe import check_nominal_frequency
from skpmu.observation._snapshot import Phasors, Snapshot, are_enough, pooled
from skpmu.observation._state import state_doubt
from skpmu.preprocessing._screen import screened

_REMEMBERED_RECORDS = 2000
_FLAGGED = -np.log(0.01)
_CHECKED_SECONDS = 120.0  # of which the last minute at most is judged
_FEW = 0.1  # share of flagged records up to which a set without labels counts as intact
_PHASOR_PARTS = ("vm", "va", "im", "ia")
_OUTDATED = 0.05  # prior odds that sensors or impedances have changed since the calibration
_TOO_FEW = (
    "The network equations need a voltage phasor (vm_<site> and va_<site>) and at least one more "
    "phasor, and the record has fewer."
)
_DOUBTS = {
    "calibration": "The sensors' errors are not those of the records given to fit, so the "
    "calibration was not used.",
    "two lines": "Two lines seem to have switched. They share the probability.",
    "lost": "Site(s) {} are mostly NaN or zero, and were left out.",
}


@dataclass(frozen=True, eq=False)
class NetworkEvidence:
    """A network model, with the user's names for the sites and what `fit` has learned."""

    model: NetworkModel
    sites: Mapping[str, str | None] | None
    dt: float | None
    calibration: Calibration | None

    @cached_property
    def reference(self) -> Reference | None:
        return None if self.calibration is None else self.calibration.reference(self.model)

    def statistics(self, frames: list[pd.DataFrame]) -> Array:
        """−log p of each record."""
        verdicts = self._verdicts(frames)
        return np.array([verdict.significance for verdict in verdicts])

    def locate(self, frame: pd.DataFrame) -> Location:
        (verdict,) = self._verdicts([frame])
        return self.location(verdict.branches, verdict.probabilities)

    def calibrated(self, frames: list[pd.DataFrame], are_intact: bool) -> Calibration | None:
        """Learn from records that the user calls intact, or of which nearly all look so."""
        with gathering():  # the faults are voiced when the records are judged
            snapshots = [self.read(frame) for frame in frames]
        intact, flagged = [], 0
        for snapshot in snapshots:
            if are_intact or self.verdict(snapshot).significance < _FLAGGED:
                intact.append(snapshot)
            elif (flagged := flagged + 1) > _FEW * len(snapshots):
                return None
        if not intact or not are_enough(np.isfinite((mean := pooled(intact)).phasors)):
            return None
        # The reference must be free of the mistakes that each later record has put right.
        found = [repair.correction for repair in self.verdict(mean).repairs]
        if any(each.sites != mean.sites for each in intact):
            found = []
        return calibrate(self.model, [each.corrected(found, self.model.voltage) for each in intact])

    def detectability(self, sites: pd.DataFrame | Sequence[str], rate: float) -> pd.DataFrame:
        if isinstance(sites := as_pandas(sites), pd.DataFrame):
            snapshot = self.read(sites)
        else:
            names = site_names(sites)
            columns = [channel_name(part, name) for name in names for part in _PHASOR_PARTS]
            ones = pd.DataFrame(1.0, [0.0, 1.0], columns)
            snapshot = replace(self, dt=None).read(ones)
        live = np.isfinite(snapshot.phasors).tolist()
        placed = tuple(
            site._replace(has_voltage=voltage, has_current=current)
            for site, (voltage, current) in zip(snapshot.sites, live, strict=True)
        )
        return detectability(self.model, placed, self.reference, rate)

    def _verdicts(self, frames: list[pd.DataFrame]) -> list[Verdict]:
        verdicts, doubts = [], Counter[Doubt]()
        for frame in with_progress(frames, len(frames), "Judging the records", None):
            with gathering() as found:
                snapshot = self.read(frame)
            verdicts.append(self.verdict(snapshot))
            doubts.update(found + self.doubts(snapshot, verdicts[-1]))
        for doubt, count in doubts.items():
            share = f"In {count} of {len(frames)} records: " if len(frames) > 1 else ""
            voice(replace(doubt, statement=share + doubt.statement))
        return verdicts

    def place(self, frame: pd.DataFrame) -> Placement:
        check_nominal_frequency(frame, self.model.grid)
        placement = place_sites(self.model.grid, frame, self.sites)
        if not are_enough([(site.has_voltage, site.has_current) for site in placement.sites]):
            raise UnusableRecordError(_TOO_FEW)
        return placement

    def read(self, frame: pd.DataFrame) -> Snapshot:
        """The network as it stands after the record's last jump."""
        if len(frame) < 2:
            raise UnusableRecordError(f"The record is too short: it has {len(frame)} row(s).")
        frame = screened(frame, self.dt, _CHECKED_SECONDS)
        clock = clock_of(frame.index, self.dt)
        phasors = Phasors.read(self.place(frame), frame, clock.frame_numbers * clock.period)
        return self.snapshot(last_stretch(phasors))

    def snapshot(self, phasors: Phasors) -> Snapshot:
        snapshot = phasors.snapshot(self.model.voltage) if len(phasors) else None
        if snapshot is None or not are_enough(np.isfinite(snapshot.phasors)):
            raise UnusableRecordError(f"{_TOO_FEW} Those that are mostly NaN or zero do not count.")
        return snapshot

    def verdict(self, snapshot: Snapshot, switched: frozenset[int] = frozenset()) -> Verdict:
        """It is remembered, since `predict`, `locate` and each fold ask again."""
        learned = self.calibration and (self.calibration.snapshot.key(), *self.calibration[1:])
        key, known = hash((snapshot.key(), switched, learned)), self.model.verdicts
        if key not in known:
            if len(known) >= _REMEMBERED_RECORDS:
                known.clear()
            scenario = replace(Scenario.of(self.model, snapshot), switched=switched)
            known[key] = self._judge(scenario)
        return known[key]

    def _judge(self, scenario: Scenario) -> Verdict:
        """An alarm that rests on the calibration stands only if that still holds."""
        verdict = judge(scenario, self.reference)[0]
        if self.reference is None or (verdict.significance < 1 and not verdict.nuisances):
            return verdict
        plain = judge(scenario, None)[0]
        if verdict.weight > plain.weight + np.log(_OUTDATED):
            return replace(verdict, repairs=plain.repairs)
        return replace(plain, nuisances=(*plain.nuisances, Cause("calibration")))

    def location(self, branches: Array, probabilities: Array) -> Location:
        lines = [self.model.network.lines[branch] for branch in branches]
        nearness = self.model.machine_shares(branches, probabilities)
        return location_tables(lines, probabilities, self.model.grid.machines, nearness)

    def doubts(self, snapshot: Snapshot, verdict: Verdict) -> list[Doubt]:
        """What the verdict had to assume beyond the user's word."""
        network, doubts = self.model.network, []
        if lost := _lost_sites(snapshot):
            doubts.append(_doubt("lost", listed(lost)))
        for repair in verdict.repairs:
            doubts += repair.faults()
        for kind, at in verdict.nuisances:
            if kind == "calibration":
                doubts.append(_doubt(kind))
            elif kind in ("load", "tap", "spread", "inaccuracy"):
                doubt = state_doubt(Cause(kind, at), network)
                statement = f"{doubt.statement} That was not counted as a change."
                doubts.append(replace(doubt, statement=statement))
        if not verdict.explained:
            doubts.append(state_doubt(Cause("misfit"), network))
        elif verdict.n_lines > 1:
            doubts.append(_doubt("two lines"))
        return list(dict.fromkeys(doubts))


def _doubt(kind: str, place: object = None) -> Doubt:
    return Doubt(kind, _DOUBTS[kind].format(place), "", DataWarning)


def _lost_sites(snapshot: Snapshot) -> list[str]:
    expected = [(site.has_voltage, site.has_current) for site in snapshot.sites]
    lost = (np.isnan(snapshot.phasors) & expected).any(axis=1)
    return [site.name for site, is_lost in zip(snapshot.sites, lost, strict=True) if is_lost]
