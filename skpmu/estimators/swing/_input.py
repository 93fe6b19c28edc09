"""From validated records to what `StructuredA` fits: stretches, and coordinates for them."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import linalg

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, PerSite
from skpmu.estimators._base import UNITS
from skpmu.estimators.swing._coordinates import (
    Coordinates,
    centred_coordinates,
    unknown_centre_coordinates,
)
from skpmu.estimators.swing._spectra import Motion, fourier_coefficients
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import COI, by_name, listed, per_site
from skpmu.frame._layout import StateLayout
from skpmu.frame._reference import reference_maps
from skpmu.numerics._gaps import bridged, stretch_slices
from skpmu.numerics._unwrap import TURN

_LONGEST_PERIOD = 0.25  # s
_SHORTEST_STRETCH = 3.0  # s
_SHORTEST_RECORD = 10.0  # s
_SECONDS_A_MACHINE = 1.0
_MOST_MACHINES = 500  # 400 take two minutes and 1.6 GB, and the time grows as the cube
_FEWEST_PAIRS = 0.15  # the share of steps with both frames present
# Bands in rad/s, and the factor by which speeds and rates may differ there. Noise may bury the
# first, and a filter may weaken the speeds in the second.
_SLOPE_TOLERANCES = (((0.3, 3.0), 1.12), ((1.0, 12.0), 1.9))
_SECONDS_FOR_UNITS = 100.0
_CERTAIN = 4.5  # standard deviations


def same_turn(states: Array, angles: Array, absolute: bool) -> Array:
    """Unwrapped states, with whole turns taken off so that they start near `angles`."""
    n = len(angles)
    offsets = np.nan_to_num(states[np.argmin(np.isnan(states.sum(axis=1))), :n] - angles)
    common = offsets[-1] if absolute else 0.0
    turns = np.rint((offsets - common) / TURN) + np.rint(common / TURN)
    return states - np.pad(TURN * turns, (0, states.shape[1] - n)) if turns.any() else states


def check_size(layout: StateLayout) -> None:
    """Refuse a lone absolute angle, and more machines than a fit can take."""
    if layout.n_angles + (not layout.is_absolute) > _MOST_MACHINES:
        raise ValueError(
            f"StructuredA takes at most {_MOST_MACHINES} machines, since its time grows as the "
            f"cube of their number; got {layout.n_angles} angles. Use RegressionTheoremA or "
            "ModeEstimator, or merge the machines of each plant."
        )
    layout.check_swings()


def usable_stretches(records: Sequence[Array], layout: StateLayout, dt: float) -> list[Array]:
    """The stretches that are long enough to hold a swing, checked to be enough for a fit."""
    if dt > _LONGEST_PERIOD:
        raise ValueError(
            f"The sampling period is {dt:.6g} s, too long to see rotors swing. StructuredA needs "
            "4 frames/s at the very least; check that the index or dt= is in seconds."
        )
    found = [states[rows] for states in records for rows in stretch_slices(states, dt)]
    stretches = [stretch for stretch in found if (len(stretch) + 0.5) * dt >= _SHORTEST_STRETCH]
    n_rows = sum(map(len, stretches))
    needed = max(_SHORTEST_RECORD, _SECONDS_A_MACHINE * layout.n_angles)
    if (n_rows + 0.5) * dt < needed:
        raise ValueError(
            f"Too few rows: StructuredA needs {needed:g} s here, and minutes for any accuracy, in "
            f"stretches of {_SHORTEST_STRETCH:g} s or more without a long gap, but has "
            f"{n_rows * dt:.3g} s (n_samples = {sum(map(len, records))}). Use a longer record or "
            "window, or drop a channel that is mostly NaN."
        )
    lost = np.isnan(np.concatenate([stretch.sum(axis=1) for stretch in stretches]))
    if np.mean(~(lost[1:] | lost[:-1])) < _FEWEST_PAIRS:
        raise ValueError(
            f"{lost.mean():.0%} of the frames are lost, and few of the rest are consecutive. Bring "
            "all channels to the rate of the slowest, or drop a channel that is mostly NaN."
        )
    if (left_out := 1 - n_rows / sum(map(len, found))) > 0.1:
        voice(
            Doubt(
                "short_stretches",
                f"{left_out:.0%} of the frames were left out, because they lie in stretches "
                f"shorter than {_SHORTEST_STRETCH:g} s between gaps.",
                category=DataWarning,
                figures={"share": left_out},
            )
        )
    return stretches


def check_channels(stretches: Sequence[Array], layout: StateLayout) -> None:
    """Refuse dead and repeated channels."""
    sample = _sample_rows(stretches)
    layout.check_varying(np.ptp(sample, axis=0) != 0)
    for block in (slice(layout.n_angles), slice(layout.n_angles, None)):
        steps = np.diff(sample[:, block], axis=0)
        correlation = np.triu(np.atleast_2d(np.corrcoef(steps.T)), 1)
        if correlation.max() > 1 - 1e-13:
            pair = np.unravel_index(correlation.argmax(), correlation.shape)
            raise ValueError(
                f"Columns {listed(layout.columns[block][at] for at in pair)} are duplicates. "
                "Drop the repeated machine; identical units on one bus count as one."
            )


def check_units(stretches: Sequence[Array], layout: StateLayout, dt: float) -> None:
    """Refuse speeds that cannot be their angles' rates, with any independent noise on either.

    Noise lowers the regression of each on the other, so neither slope may be above one.
    """
    n_angles = layout.n_angles
    rows = bridged([max(stretches, key=len)[: round(_SECONDS_FOR_UNITS / dt), : 2 * n_angles]])
    found = fourier_coefficients(Motion([rows[0][:, :n_angles]], [rows[0][:, n_angles:]], dt))
    for edges, tolerance in _SLOPE_TOLERANCES:
        band = slice(*np.searchsorted(found.omega, np.clip(edges, 0, found.highest / 2)))
        speeds = found.motion[band, n_angles : 2 * n_angles].T
        rates = speeds + found.mismatch[band].T
        shared, powers = (
            np.vecdot(speeds, rates).real,
            [np.vecdot(x, x).real for x in (speeds, rates)],
        )
        unshared = np.abs(powers[0] * powers[1] - shared**2)
        chance = _CERTAIN * np.sqrt(unshared / (1 + found.weights[band].sum()))
        if (off := (shared < -chance) | (shared - chance > tolerance * np.minimum(*powers))).any():
            raise ValueError(
                f"The angles of {listed(compress(layout.machines, off))} turn at "
                f"{np.median((shared / powers[0])[off]):.3g} times the speeds. {UNITS}"
            )
    # An angle and its speed that each agree far better with another, at the peaks, are mislabelled.
    peaks = np.linalg.norm(speeds, axis=0)
    speeds, rates = (x * peaks / np.c_[np.linalg.norm(x * peaks, axis=1)] for x in (speeds, rates))
    apart = 1 + 1e-6 - np.abs(rates @ speeds.conj().T) ** 2
    elsewhere = np.maximum(apart.min(axis=0), apart.min(axis=1))
    if (swapped := 3 * elsewhere < apart.diagonal()).any():
        raise ValueError(
            f"The speeds of {listed(compress(layout.machines, swapped))} are the rates of other "
            "machines' angles. Check the names of the columns."
        )


def _sample_rows(stretches: Sequence[Array]) -> Array:
    """A few thousand complete rows from all over the stretches."""
    stride = sum(map(len, stretches)) // 2000 + 1
    rows = np.concatenate([stretch[::stride] for stretch in stretches])
    complete = rows[~np.isnan(rows).any(axis=1)]
    if stride > 1 and len(complete) < 100:
        rows = np.concatenate(stretches)
        return rows[~np.isnan(rows).any(axis=1)]
    return complete


def machines_and_inertia(
    layout: StateLayout, inertia: PerSite | None
) -> tuple[tuple[str, ...], Array | None]:
    """The machines whose motion the columns determine, and their inertia if it is given.

    In a referenced frame the eliminated machine is among them only if its motion follows from the
    columns: from the reference's own speed, or from `inertia` having just that one more value.
    """
    machines, reference = layout.machines, layout.reference
    named = None if inertia is None else by_name(inertia)
    if reference == COI:
        known = inertia is not None and (named is None or len(named) <= len(machines) + 1)
    else:
        has_inertia = inertia is not None and (named is None or reference in named)
        known = has_inertia or layout.has_reference_speed
    if known:
        machines = layout.all_machines(() if inertia is None else inertia)
    return machines, None if inertia is None else per_site(inertia, machines, "inertia")


def coordinates_for(
    layout: StateLayout,
    machines: tuple[str, ...],
    inertia: Array | None,
    stretches: Sequence[Array],
) -> Coordinates:
    """The coordinates of the fit, for the result of `machines_and_inertia`."""
    n = layout.n_angles
    covariance = np.atleast_2d(np.cov(_sample_rows(stretches)[:, n:].T))
    if layout.reference is None:
        return centred_coordinates(np.eye(n), np.eye(n), covariance, inertia)
    if len(machines) == n:
        return unknown_centre_coordinates(n, covariance)
    backward = reference_maps(machines, layout.reference, inertia, layout.has_reference_speed)[2]
    return centred_coordinates(backward[: n + 1, :n], backward[n + 1 :, n:], covariance, inertia)


def motion_in(coordinates: Coordinates, stretches: Sequence[Array], dt: float) -> Motion:
    """The stretches in these coordinates, with their short gaps bridged."""
    p = len(coordinates.angle_map)
    to_fitted = linalg.block_diag(coordinates.angle_map, coordinates.speed_map).T
    # The product also spreads a NaN in one channel over its whole row.
    states = [stretch @ to_fitted for stretch in stretches]
    angles, speeds = bridged([x[:, :p] for x in states]), bridged([x[:, p:] for x in states])
    return Motion(angles, speeds, dt)


def angles_stay_put(stretches: Sequence[Array], n_angles: int) -> bool:
    """Whether the mean angle swings about a fixed value, as it does against an infinite bus."""
    longest = max(stretches, key=len)
    angle, speed = (np.nanvar(part.mean(axis=1)) for part in np.hsplit(longest, [n_angles]))
    return bool(angle < speed)
