"""A frame as the motion of its machines relative to each other, whatever its reference."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.detection._location import NO_RECORD, UnusableRecordError
from skpmu.detection.swings._band_spectrum import (
    HIGHEST_SHARE,
    BandSpectrum,
    Coefficients,
    ambient_stretches,
)
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import COI, listed, sites_of
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.frame._records import as_records
from skpmu.numerics._disturbances import DISTURBED
from skpmu.numerics._unwrap import unwrap_states

NO_ROTORS = (
    "The swings are judged from delta_<machine> and omega_<machine> columns. "
    "skpmu.preprocessing.RotorState makes them from phasors."
)
SHORTEST_RECORD = 10.0  # s
_TELLING_ANGLE = 0.15  # rad; losing less hardly moves the couplings


@dataclass(frozen=True, eq=False)
class RelativeMotion:
    """Angles and speeds of all `machines` but the last, relative to the last; NaN in gaps."""

    machines: tuple[str, ...]
    angles: Array
    speeds: Array
    dt: float
    rows: Array  # where each row of the frame stands
    disturbed: Array | None = None  # a mask, if the disturbances are known

    def fingerprint(self) -> tuple:
        """A small key that differs whenever the record does."""
        digest = hashlib.sha1(self.angles.tobytes(), usedforsecurity=False)
        digest.update(self.speeds.tobytes())
        digest.update(b"" if self.disturbed is None else self.disturbed.tobytes())
        return self.machines, self.dt, digest.digest()

    def spectrum(self, band: tuple[float, float], decay: float) -> BandSpectrum:
        """The spectrum in `band` (rad/s), fine enough for modes that decay at `decay` (1/s)."""
        coefficients = self.coefficients
        # The band ends at twice the fastest mode, which the spectrum must still reach.
        needed = band[1] / 2 / (HIGHEST_SHARE * np.pi)
        if needed * self.dt > 1 + 1e-9:
            raise ValueError(
                f"At {1 / self.dt:.3g} frames/s the fastest swings are lost to aliasing. "
                f"The detector needs at least {np.ceil(needed):.0f} frames/s."
            )
        if band[1] * self.dt > np.pi + 1e-9:
            statement = f"At {1 / self.dt:.3g} frames/s aliasing raises the false-alarm rate."
            remedy = f"Use {np.ceil(band[1] / np.pi):.0f} frames/s or more."
            voice(Doubt("aliasing", statement, remedy, DataWarning))
        # Longer records resolve smaller errors, that of binning among them.
        width = min(decay / 2, 0.25 * np.sqrt(60 / coefficients.seconds))
        return coefficients.spectrum(band, max(width, band[1] / 600))

    def check_means(self, expected: Array) -> None:
        """Refuse angles that lie about zero, where a model has them apart as `expected`."""
        seen = self.angles[np.isfinite(self.angles).all(axis=1)]
        if len(seen) == 0:
            return
        turns = np.exp(1j * seen)
        means = np.angle(turns.mean(axis=0))
        found, apart = np.ptp(np.append(means, 0)), np.ptp(expected)
        within_swings = np.all(np.abs(means) < 5 * turns.std(axis=0))
        if apart - found > _TELLING_ANGLE and found < apart / (2 if within_swings else 5):
            raise ValueError(
                f"The mean angles lie within {found:.2g} rad of each other, and the model's span "
                f"{apart:.2g} rad, so the means seem to have been removed. The detector evaluates "
                "the model at them: pass the angles without Detrend, a high-pass filter or any "
                "offset for each machine."
            )

    @cached_property
    def coefficients(self) -> Coefficients:
        stretches = ambient_stretches(self.angles, self.speeds, self.dt, self.disturbed)
        seconds = sum(map(len, stretches)) * self.dt
        needed = max(SHORTEST_RECORD, len(self.machines) / 2)
        if seconds < 0.95 * needed:
            raise UnusableRecordError(
                f"The record is too short: it has {seconds:.3g} s of ambient data outside gaps "
                f"and transients, and needs {needed:.3g} s. A minute or more is better."
            )
        if (coefficients := Coefficients.of(stretches, self.dt)).is_white():
            raise UnusableRecordError(
                "The record shows no swings: its angles and speeds look like white noise. Check "
                "that the columns hold the rotors' motion, or pass a longer record."
            )
        return coefficients


def read_motion(
    frame: pd.DataFrame,
    dt: float | None,
    machines: Sequence[str] | None = None,
    inertia: Mapping[str, float] | None = None,
) -> RelativeMotion:
    """Validate one record. `machines` are those that a model knows, in its order."""
    layout = rotor_layout(frame)
    if len(frame) < 2:
        raise UnusableRecordError(f"The record is too short: it has {len(frame)} row(s).")
    (record,) = as_records(frame, layout.columns[: 2 * layout.n_angles], dt=dt)
    max_gap = max(round(2 / record.period), 1)
    values = record.padded(max_gap)
    live = _live_machines(layout, values)
    names = [name for name, keep in zip(layout.machines, live, strict=True) if keep]
    values = unwrap_states(values[:, np.tile(live, 2)], len(names))
    columns = dict(zip(names, values.reshape(len(values), 2, -1).transpose(2, 1, 0), strict=True))
    columns |= _eliminated_machine(layout.reference, columns, machines, inertia)

    order = list(columns if machines is None else machines)
    if unknown := [name for name in columns if name not in order]:
        raise ValueError(
            f"The frame has machine(s) {listed(unknown)}, but the model has only {listed(order)}. "
            "Rename those columns or drop them."
        )
    order = [name for name in order if name in columns]
    if len(order) < 2:
        raise UnusableRecordError(
            f"The detector needs the angle and speed of two machines or more, but has {len(order)}."
        )
    relative = np.stack([columns[name] - columns[order[-1]] for name in order[:-1]], axis=-1)
    _check_distinct(order, relative[1])
    rows, disturbed = record.padded_rows(max_gap), None
    if (spans := frame.attrs.get(DISTURBED)) is not None:
        disturbed = np.zeros(len(values), bool)
        for span in spans:
            disturbed[rows[frame.index.slice_indexer(*span)]] = True
    return RelativeMotion(tuple(order), relative[0], relative[1], record.period, rows, disturbed)


def rotor_layout(frame: pd.DataFrame) -> StateLayout:
    """The layout of a record, which must name its machines."""
    if not (layout := state_layout(frame.columns)).machines:
        raise ValueError(NO_ROTORS if sites_of(frame.columns, "va") else NO_RECORD)
    return layout


def _live_machines(layout: StateLayout, values: Array) -> Array:
    """Flag the machines whose PMU reported, so that a dead one does not void every row."""
    present = np.isfinite(values).reshape(len(values), 2, -1).all(axis=1).sum(axis=0)
    if not present.any():
        raise UnusableRecordError("Every row of the record is NaN.")
    live = present >= present.max() / 2
    if not live.all():
        dead = listed(np.array(layout.machines)[~live])
        message = f"Machine(s) {dead} are mostly NaN, and count as having no PMU."
        voice(Doubt("dead_machines", message, category=DataWarning))
    constant = (np.fmax.reduce(values) == np.fmin.reduce(values)) & np.tile(live, 2)
    if constant.any() and present.max() > 1:
        names = listed(layout.columns[at] for at in np.flatnonzero(constant))
        raise UnusableRecordError(
            f"Column(s) {names} are constant. Drop the angle and speed of each such machine."
        )
    return live


def _eliminated_machine(
    reference: str | None,
    columns: dict[str, Array],
    machines: Sequence[str] | None,
    inertia: Mapping[str, float] | None,
) -> dict[str, Array]:
    """Recover the machine that has no column because of the reference, where that can be done."""
    if reference is None:
        return {}
    zero = np.zeros_like(next(iter(columns.values())))
    if reference != COI:
        return {reference: zero}
    if inertia is None:
        # The centre itself stands in for a machine.
        return {COI: zero} if machines is None or COI in machines else {}
    absent = [name for name in inertia if name not in columns]
    if len(absent) != 1 or len(columns) != len(inertia) - 1:
        # The centre is that of an unknown subset, and cancels in the differences.
        return {}
    weighted = sum((inertia[name] * column for name, column in columns.items()), zero)
    return {absent[0]: -weighted / inertia[absent[0]]}


def _check_distinct(machines: list[str], speeds: Array) -> None:
    speeds = speeds[np.isfinite(speeds).all(axis=1)]
    if len(speeds) <= 2 * len(machines):
        return
    centred = speeds - speeds.mean(axis=0)
    spread, axes = np.linalg.eigh(centred.T @ centred)
    if spread[0] <= 1e-14 * spread[-1]:
        weights = np.abs(np.append(axes[:, 0], axes[:, 0].sum()))
        raise UnusableRecordError(
            f"The speeds of {listed(np.array(machines)[weights > 0.1 * weights.max()])} repeat "
            "each other. Drop the duplicated machine's columns."
        )
