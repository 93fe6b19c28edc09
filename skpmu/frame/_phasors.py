"""The voltage and current phasors of a site, from its four columns."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from skpmu._typing import Array, Frames
from skpmu.frame._channels import channel_name, listed, sites_of
from skpmu.frame._records import columns_of, each_record, values_of

_PARTS = ("vm", "va", "im", "ia")
MACHINE_NAME = re.compile(r"G\d+")
# No voltage in per unit is outside this range for most of a record; a line-to-line one (1.73) is.
_PER_UNIT_RANGE = (0.5, 1.5)
_MOST_ROWS = 300  # that tell whether angles are relative
_STILL_MEAN = 0.01  # of the angles' own motion
RELATIVE_ANGLES = (
    "The angles are relative to one PMU's or to their mean, so the motion that they share is lost. "
    "Export them as the PMUs measured them."
)


def phasor_sites(columns: Sequence[Hashable]) -> list[str]:
    """The sites that have all four phasor columns, in column order."""
    present = set(columns)
    return [site for site in sites_of(columns, "vm") if present >= set(phasor_columns([site]))]


def load_phasor_sites(columns: Sequence[Hashable]) -> list[str]:
    """`phasor_sites` less the machines: those with rotor columns, and those named G1, G2, ..."""
    machines = {*sites_of(columns, "delta"), *sites_of(columns, "omega")}
    sites = phasor_sites(columns)
    return [site for site in sites if site not in machines and not MACHINE_NAME.fullmatch(site)]


def phasor_columns(sites: Sequence[str]) -> list[str]:
    """The columns that `phasors_of` reads: each quantity for all sites, in turn."""
    return [channel_name(part, site) for part in _PARTS for site in sites]


def require_phasors(columns: Sequence[Hashable], sites: Sequence[str], owner: str) -> None:
    """Check that there are sites, and that each has its four columns."""
    if not sites:
        raise ValueError(
            f"{owner} needs the columns vm_<site>, va_<site>, im_<site> and ia_<site> of each "
            f"site, and finds none to use among the {len(columns)} feature(s) {listed(columns)}."
        )
    present = set(columns)
    if absent := [name for name in phasor_columns(sites) if name not in present]:
        raise ValueError(
            f"{owner} lacks the column(s) {listed(absent)}. Add them, or drop the site."
        )


def check_per_unit(magnitudes: Array, sites: Sequence[str], remedy: str) -> None:
    """Check that voltage magnitudes, (n_samples, n_sites), are near one."""
    low, high = _PER_UNIT_RANGE
    for site, column in zip(sites, magnitudes.T, strict=True):
        live = column[np.abs(column) > 0]
        if len(live) and not low < (usual := np.median(live)) < high:
            raise ValueError(f"vm_{site} is about {usual:.4g} per unit, not near 1. {remedy}")


def has_relative_angles(frame: pd.DataFrame) -> bool:
    """Whether one voltage's angle, or the mean of all, has been subtracted from every angle.

    An infinite bus also has a constant magnitude, and beside a dead angle the others run away.
    """
    sites, some = sites_of(frame.columns, "va"), frame.iloc[:: len(frame) // _MOST_ROWS + 1]
    names = [name for name in frame.columns if str(name).startswith(("va_", "ia_"))]
    if not sites or len(names) < 2 or not frame.columns.is_unique:
        return False
    angles = some[names].astype(float).dropna(axis=1, how="all").dropna()
    is_voltage, turns = angles.columns.str.startswith("va_"), np.exp(1j * angles.to_numpy())
    if len(turns) < 2:
        return False
    moves = np.angle(turns / turns[0])
    spreads = moves.std(axis=0)
    if not spreads.any() or (usual := np.median(spreads[spreads > 0])) > 1:
        return False
    resting = ["vm" + name[2:] for name in angles.columns[is_voltage & ~moves.any(axis=0)]]
    return any(name not in some or some[name].nunique() > 1 for name in resting) or bool(
        is_voltage.sum() > 1 and moves[:, is_voltage].mean(axis=1).std() < _STILL_MEAN * usual
    )


def require_absolute_angles(X: Frames) -> None:
    """For whatever takes a machine's speed from its phasors."""
    if any(isinstance(x, pd.DataFrame) and has_relative_angles(x) for x in each_record(X)):
        raise ValueError(RELATIVE_ANGLES)


def phasors_of(values: Array) -> tuple[Array, Array]:
    """Complex voltage and current from the values of `phasor_columns`; zero volts is a dropout."""
    vm, va, im, ia = np.split(values, 4, axis=1)
    return np.where(vm == 0, np.nan, vm) * np.exp(1j * va), im * np.exp(1j * ia)


def load_admittance(voltage: Array, current: Array) -> Array:
    """The columns g, b and |V| of all sites in turn, with P = g V² and Q = b V²."""
    power, magnitude = voltage * current.conj(), np.abs(voltage)
    return np.hstack([power.real / magnitude**2, power.imag / magnitude**2, magnitude])


def site_names(sites: Sequence[Hashable] | str) -> list[str]:
    """One site or several as a list of distinct names; bus numbers become text."""
    return list(dict.fromkeys(map(str, np.atleast_1d(np.asarray(sites, dtype=object)))))


def reported_nominal_frequency(X: Frames) -> float | None:
    """50 or 60 Hz, if the ``freq_`` columns lie about one of them."""
    names = [channel_name("freq", site) for site in sites_of(columns_of(X), "freq")]
    if not names:
        return None
    reported = np.concatenate([values_of(x, names).values.ravel() for x in each_record(X)])
    return next((f for f in (50.0, 60.0) if np.mean(np.abs(reported - f) < 2) > 0.1), None)
