"""The angles and speeds of the machines in a recording."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu.analysis._machines import Machines
from skpmu.frame._channels import listed, sites_of
from skpmu.frame._phasors import phasor_columns, phasor_sites
from skpmu.frame._spelling import spelled
from skpmu.frame._units import per_unit_bases, set_units
from skpmu.preprocessing import RotorState, SpeedFromAngle


class Rotors(NamedTuple):
    """The ``delta_`` and ``omega_`` columns and, unless the file had both, how they were got."""

    states: pd.DataFrame
    derivation: str | None = None

    def during(self, index: pd.Index) -> "Rotors":
        return self._replace(states=self.states.reindex(index))


def rotors_of(frame: pd.DataFrame, machines: Machines | None, is_required: bool) -> Rotors | None:
    """The recording's rotor states, or those that its phasors imply; None without either.

    Phasors that imply none are an error if the user gave a table of machines for them.
    """
    angles, speeds = _columns(frame, "delta"), _columns(frame, "omega")
    known = sites_of(angles, "delta") if machines is None else machines.names
    if unknown := [name for name in sites_of(angles, "delta") if name not in known]:
        raise ValueError(
            f"The record has the machine(s) {listed(unknown)}, but the grid or the machine table "
            f"has only {listed(known)}. Use the same names in both."
        )
    if angles and len(speeds) >= len(angles):
        return Rotors(frame[angles + speeds])
    if angles:
        states = SpeedFromAngle().fit_transform(frame[angles])
        return Rotors(states, "The rotor speeds were derived from the rotor angles.")
    if machines is None:
        return None
    try:
        states = _from_phasors(frame.drop(columns=speeds), machines)
    except ValueError:
        if is_required:
            raise
        return None
    return Rotors(states, "The rotor states were derived from the phasors, as V + j x'd I.")


def _columns(frame: pd.DataFrame, quantity: str) -> list[str]:
    return [name for name in frame if sites_of([name], quantity)]


def _from_phasors(frame: pd.DataFrame, machines: Machines) -> pd.DataFrame:
    if machines.reactance is None:
        raise ValueError("The record has no rotor angles, so the machine table needs x'd.")
    if not set(machines.names) & set(phasor_sites(list(frame))):
        raise ValueError(
            f"The record has neither rotor angles nor the voltage and current phasors of "
            f"{listed(machines.names)}; its channels are {listed(frame)}."
        )
    phasors = frame[phasor_columns([s for s in phasor_sites(list(frame)) if s in machines.names])]
    base_kv = None if machines.base_kv is None else machines.base_kv.to_dict()
    bases = pd.Series(
        per_unit_bases(phasors, machines.base_mva or np.nan, base_kv, unstated_current="A")
    )
    if (bases != 1).any() and (base_kv is None or bases.isna().any()):
        raise ValueError(
            "The phasors are not per unit. Give the machine table a kV column (line to line), and "
            f"the system base as {spelled(base_mva=100)}."
        )
    phasors = phasors.assign(
        **{name: phasors[name] / base for name, base in bases[bases != 1].items()}
    )
    set_units(phasors, dict.fromkeys(phasors, "pu"))
    states = RotorState(machines.reactance, ra=machines.resistance).fit_transform(phasors)
    return states[_columns(states, "delta") + _columns(states, "omega")]
