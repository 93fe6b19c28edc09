"""The states of machines and loads, from the phasors at their terminals."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, PerSite
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import by_name, channel_name, listed, per_site, sites_of
from skpmu.frame._connection import LINE_TO_LINE
from skpmu.frame._layout import StateLayout
from skpmu.frame._phasors import (
    check_per_unit,
    load_admittance,
    load_phasor_sites,
    phasor_columns,
    phasor_sites,
    phasors_of,
    require_phasors,
    site_names,
)
from skpmu.frame._records import Record, as_records, values_of
from skpmu.frame._time import is_time
from skpmu.frame._units import per_unit_bases, units_of
from skpmu.numerics._unwrap import common_angle, steady_differences
from skpmu.preprocessing._base import FrameTransformer, without
from skpmu.preprocessing._faults import summarised
from skpmu.preprocessing._screen import screen
from skpmu.preprocessing._speed import learn_sharpening, speeds_of

_UNITS = (
    "For phasors in volts and amperes, give base_kv (line to line) and "
    "base_mva; for phasors in per unit, give neither."
)


def _bases(
    frame: pd.DataFrame, sites: list[str], base_kv: PerSite | None, base_mva: float | None
) -> tuple[Array, Array]:
    """One per unit as each site's voltage and current show it."""
    if base_kv is None and base_mva is None:
        return np.ones(len(sites)), np.ones(len(sites))
    if base_kv is None or base_mva is None:
        raise ValueError("base_kv and base_mva go together: give both, or neither for per unit.")
    kv = dict(zip(sites, per_site(base_kv, sites, "base_kv", allow_scalar=True), strict=True))
    mva = per_site(base_mva, sites, "base_mva", allow_scalar=True)
    bases = per_unit_bases(frame[phasor_columns(sites)], 1.0, kv, unstated_current="A")
    voltage, current = ([bases[channel_name(q, site)] for site in sites] for q in ("vm", "im"))
    for site, base in zip(sites, voltage, strict=True):
        is_stated = units_of(frame).get(f"vm_{site}", "").endswith(LINE_TO_LINE)
        if base != 1 and base in (kv[site], 1e3 * kv[site]) and not is_stated:
            raise ValueError(
                f"vm_{site} is about as large as base_kv, which is line to line, whereas a PMU's "
                "voltage is phase to ground. Correct base_kv, or divide the voltage by √3."
            )
    return np.array(voltage), np.where(np.equal(current, 1), 1, current * mva)


def _checked(frame: pd.DataFrame, sites: list[str], dt: float | None) -> pd.DataFrame:
    """The sites' phasors, with their faults mended where the frames' times are known."""
    phasors = frame[phasor_columns(sites)]
    if dt is None and not is_time(frame.index):
        return phasors
    phasors, faults = screen(phasors, dt)
    voice(*summarised(faults))
    return phasors


def _per_unit(values: Array, sites: list[str], bases: tuple[Array, Array]) -> tuple[Array, Array]:
    voltage, current = phasors_of(values)
    voltage /= bases[0]
    current /= bases[1]
    check_per_unit(np.abs(voltage), sites, _UNITS)
    return voltage, current


class RotorState(FrameTransformer):
    """Rotor angle and speed of each machine, from the phasors at its terminal.

    The angle is that of E = V + (ra + j x'd) I, with I leaving the machine, and the speed is
    its rate as `SpeedFromAngle` takes it. This is the rotor of the classical model; for a machine
    with saliency or fast controls it is an approximation.

    The output is ``delta_<machine>``, unwrapped, and then ``omega_<machine>``. They replace the
    machines' phasors; other columns follow unchanged.

    Parameters
    ----------
    xd_prime : float, mapping, Series or array of shape (n_machines,)
        Transient reactance, per unit on the base of the phasors. A mapping or Series also says
        which sites are machines; otherwise every site with ``vm_``, ``va_``, ``im_`` and ``ia_``
        columns is one, except those that have a ``g_`` column.
    ra : float, mapping, Series or array, default=0
        Stator resistance, on the same base.
    base_kv : float, mapping, Series or array, optional
        Line-to-line base voltage, for phasors that are not in per unit. A current of no stated
        unit is in amperes.
    base_mva : float, optional
        The three-phase power base of `xd_prime`; it goes with `base_kv`.
    difference : {"matched", "central"}, default="matched"
        See `SpeedFromAngle`.
    dt : float, optional
        Seconds a frame, for data without a time index.

    Attributes
    ----------
    sharpening_ : float
        See `SpeedFromAngle`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.preprocessing import RotorState
    >>> angle = [0.0, 0.01, 0.02]
    >>> frame = pd.DataFrame({"vm_G1": 1.0, "va_G1": angle, "im_G1": 1.0, "ia_G1": angle})
    >>> RotorState({"G1": 0.3}, dt=0.02).fit_transform(frame).round(3)
       delta_G1  omega_G1
    0     0.291       0.5
    1     0.301       0.5
    2     0.311       0.5
    """

    def __init__(
        self,
        xd_prime: PerSite,
        *,
        ra: PerSite = 0.0,
        base_kv: PerSite | None = None,
        base_mva: float | None = None,
        difference: str = "matched",
        dt: float | None = None,
    ) -> None:
        self.xd_prime = xd_prime
        self.ra = ra
        self.base_kv = base_kv
        self.base_mva = base_mva
        self.difference = difference
        self.dt = dt

    def _choose_machines(self, columns: tuple[Hashable, ...]) -> list[str]:
        sites = [str(site) for site in without(phasor_sites(columns), sites_of(columns, "g"))]
        named = by_name(self.xd_prime)
        if named is None:
            return sites
        # A named machine with only some of its columns is an error, not one to pass over.
        seen = dict.fromkeys(s for q in ("vm", "va", "im", "ia") for s in sites_of(columns, q))
        machines = [site for site in seen if site in named]
        if machines and (unnamed := without(sites, machines)):
            statement = f"Site(s) {listed(unnamed)} have no reactance, so they get no rotor state."
            remedy = "Add any that is a machine to xd_prime."
            voice(Doubt("no reactance", statement, remedy, DataWarning, figures={"sites": unnamed}))
        return machines or sites

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        machines = self._choose_machines(columns)
        require_phasors(columns, machines, "RotorState")
        reactance = per_site(self.xd_prime, machines, "xd_prime", allow_scalar=True)
        resistance = per_site(self.ra, machines, "ra", allow_zero=True, allow_scalar=True)
        impedance = resistance + 1j * reactance
        bases = _bases(frames[0], machines, self.base_kv, self.base_mva)
        records = as_records(frames, phasor_columns(machines), dt=self.dt)
        phasors = [_per_unit(record.values, machines, bases) for record in records]
        _warn_of_motors(phasors, machines)
        angles = [_rotor_angles(r, *p, impedance) for r, p in zip(records, phasors, strict=True)]
        del phasors  # as large as the record
        self.sharpening_ = learn_sharpening(self.difference, angles)
        self._machines, self._impedance, self._bases = machines, impedance, bases
        states = StateLayout.of(machines).columns
        return [*states, *without(columns, [*states, *phasor_columns(machines)])]

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        [record] = as_records(_checked(frame, self._machines, self.dt), dt=self.dt)
        angles = _rotor_angles(
            record, *_per_unit(record.values, self._machines, self._bases), self._impedance
        )
        states = np.hstack([angles.values, speeds_of(angles, self.sharpening_)])
        return self._assemble(frame, states, StateLayout.of(self._machines).columns)


def _rotor_angles(record: Record, voltage: Array, current: Array, impedance: Array) -> Record:
    wrapped = np.angle(voltage + impedance * current)
    common = common_angle(wrapped)
    angles = common[:, None] + steady_differences(wrapped, common)
    return replace(record, values=angles, has_nan=True)


def _warn_of_motors(phasors: list[tuple[Array, Array]], machines: list[str]) -> None:
    power = np.vstack([voltage * current.conj() for voltage, current in phasors])
    # The margin lets a synchronous condenser draw its losses.
    absorbing = np.nansum(power.real + 0.1 * np.abs(power), axis=0) < 0
    if absorbing.any():
        names = [machines[at] for at in np.flatnonzero(absorbing)]
        statement = f"Active power flows into {listed(names)}."
        remedy = (
            "RotorState takes the current as leaving the machine: unless it is pumping, add π to "
            "its ia_ column."
        )
        voice(Doubt("motoring", statement, remedy, DataWarning, figures={"sites": names}))


class LoadAdmittance(FrameTransformer):
    """Conductance and susceptance of each load, from the phasors at its terminal.

    With the current flowing into the load, P = g V² and Q = b V², so an inductive load has a
    positive b. The output is ``g_<load>``, ``b_<load>`` and ``vm_<load>``, in per unit. They
    replace the loads' phasors; other columns follow unchanged.

    Parameters
    ----------
    loads : list of str, optional
        The sites that are loads. By default every site with ``vm_``, ``va_``, ``im_`` and ``ia_``
        columns, except machines: those with a ``delta_`` or ``omega_`` column, and those named
        G1, G2, ...
    base_kv : float, mapping, Series or array, optional
        Line-to-line base voltage, for phasors that are not in per unit. A current of no stated
        unit is in amperes.
    base_mva : float, optional
        Three-phase power base; it goes with `base_kv`.

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.preprocessing import LoadAdmittance
    >>> frame = pd.DataFrame({"vm_5": [1.0], "va_5": 0.0, "im_5": 1.0, "ia_5": -0.6435})
    >>> LoadAdmittance().fit_transform(frame).round(3)
       g_5  b_5  vm_5
    0  0.8  0.6   1.0
    """

    def __init__(
        self,
        loads: Sequence[str] | None = None,
        *,
        base_kv: PerSite | None = None,
        base_mva: float | None = None,
    ) -> None:
        self.loads = loads
        self.base_kv = base_kv
        self.base_mva = base_mva

    def _fit(self, frames: list[pd.DataFrame], columns: tuple[Hashable, ...]) -> list[Hashable]:
        loads = load_phasor_sites(columns) if self.loads is None else site_names(self.loads)
        require_phasors(columns, loads, "LoadAdmittance")
        self._bases = _bases(frames[0], loads, self.base_kv, self.base_mva)
        self._loads = loads
        self._names = [channel_name(q, load) for q in ("g", "b", "vm") for load in loads]
        return [*self._names, *without(columns, [*self._names, *phasor_columns(loads)])]

    def _transform(self, frame: pd.DataFrame) -> pd.DataFrame:
        values = values_of(_checked(frame, self._loads, None)).values
        phasors = _per_unit(values, self._loads, self._bases)
        return self._assemble(frame, load_admittance(*phasors), self._names)
