"""Rotor states from a recording, and the state matrix where they can support one."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from skpmu.estimators._structured import StructuredA
from skpmu.exceptions import EstimateWarning
from skpmu.frame._channels import COI, listed, parse_channel, sites_of
from skpmu.frame._layout import state_layout
from skpmu.frame._phasors import phasor_sites
from skpmu.model_selection import Diagnosis, diagnose
from skpmu.preprocessing import RotorState, SpeedFromAngle
from skpmu.report._machines import Machines
from skpmu.report._messages import collected_warnings
from skpmu.report._recording import Recording

SHORTEST_RECORD = 60.0  # s
_LARGEST_SAMPLING_ERROR = 0.2
_TO_VOLTS_AND_AMPERES = {"kV": 1e3, "kA": 1e3}


@dataclass(frozen=True)
class MatrixResult:
    """A fit that is offered as `model`, or the `reasons` why none is."""

    model: StructuredA | None = None
    reasons: list[str] = field(default_factory=list)
    diagnosis: Diagnosis | None = None
    # Whether the inertia was known in its unit, as the Jacobian and the damping need.
    has_jacobian: bool = False


def rotor_states(
    recording: Recording, machines: Machines | None, notes: list[str]
) -> pd.DataFrame | None:
    """The recording's angles and speeds, or those that its phasors imply; None without either."""
    frame = recording.frame
    angles, speeds = _columns(frame, "delta"), _columns(frame, "omega")
    if angles and len(speeds) >= len(angles):
        return frame[angles + speeds]
    if angles:
        notes.append("The rotor speeds were derived from the rotor angles.")
        return SpeedFromAngle().fit_transform(frame[angles])
    if machines is None:
        return None
    if machines.reactance is None:
        raise ValueError("The record has no rotor angles, so the machine table needs x'd.")
    if not set(machines.names) & set(phasor_sites(list(frame))):
        raise ValueError(
            f"The record has neither rotor angles nor the voltage and current phasors of "
            f"{listed(machines.names)}; its channels are {listed(frame)}."
        )
    notes.append("The rotor states were derived from the terminal phasors, as V + j x'd I.")
    return _from_phasors(frame.drop(columns=speeds), recording.quality.units, machines)


def _columns(frame: pd.DataFrame, quantity: str) -> list[str]:
    return [name for name in frame if sites_of([name], quantity)]


def _from_phasors(frame: pd.DataFrame, units: dict, machines: Machines) -> pd.DataFrame:
    magnitudes = [name for name in _columns(frame, "vm") if name[3:] in machines.names]
    per_unit = frame[magnitudes].median().max() < 2 and "kV" not in map(units.get, magnitudes)
    bases = {} if per_unit else {"base_kv": machines.base_kv, "base_mva": machines.base_mva}
    if any(base is None for base in bases.values()):
        raise ValueError(
            "The phasors are not per unit. Give --machines with a kV column (line to line), and "
            "--base-mva."
        )
    frame = frame * [_TO_VOLTS_AND_AMPERES.get(units.get(name, ""), 1.0) for name in frame]
    states = RotorState(machines.reactance, ra=machines.resistance, **bases).fit_transform(frame)
    return states[_columns(states, "delta") + _columns(states, "omega")]


def fit_matrix(
    states: pd.DataFrame | None, machines: Machines | None, obstacles: list[str], notes: list[str]
) -> MatrixResult:
    """Fit the swing model, and offer it if neither `obstacles` nor its own checks speak against."""
    if states is None:
        reason = (
            "The record has no rotor states. If the PMUs are at the terminals of all machines, "
            "give --machines."
        )
        return MatrixResult(reasons=[reason])
    inertia = _inertia_for(states, machines)
    try:
        obstacles = obstacles + _unobserved(states, machines)
        with collected_warnings() as caught:
            model = StructuredA(inertia).fit(states)
            diagnosis = diagnose(model, states)
    except ValueError as error:
        return MatrixResult(reasons=obstacles or [str(error)])
    doubts = [str(warning) for warning in caught if isinstance(warning, EstimateWarning)]
    if reasons := obstacles or _objections(model, diagnosis) or doubts:
        return MatrixResult(reasons=reasons, diagnosis=diagnosis)
    notes.extend(map(str, caught))
    has_jacobian = machines is not None and inertia is not None and machines.inertia_is_absolute
    return MatrixResult(model, [], diagnosis, has_jacobian)


def sampling_error(model: StructuredA) -> float:
    """The relative Frobenius error that the standard errors predict."""
    return float(np.linalg.norm(model.standard_errors_) / np.linalg.norm(model.state_matrix_))


def _inertia_for(states: pd.DataFrame, machines: Machines | None) -> pd.Series | None:
    if machines is None:
        return None
    if unknown := [name for name in sites_of(states, "delta") if name not in machines.names]:
        raise ValueError(
            f"The record has the machine(s) {listed(unknown)}, but --machines or --grid has only "
            f"{listed(machines.names)}. Use the same names in both."
        )
    return machines.inertia


def _unobserved(states: pd.DataFrame, machines: Machines | None) -> list[str]:
    reference = state_layout(states.columns).reference
    seen = {reference, *(c.site for c in map(parse_channel, states.dropna(axis=1, how="all")) if c)}
    absent = [name for name in (machines.names if machines else ()) if name not in seen]
    if len(absent) <= (reference == COI):
        return []
    return [f"A state matrix needs every machine, and the record lacks {listed(absent)}."]


def _objections(model: StructuredA, diagnosis: Diagnosis) -> list[str]:
    failed = diagnosis.checks.loc[~diagnosis.checks["passed"], "message"]
    # Which sustained lines matter is decided with the modes. A fit that has the spectrum right
    # in the band of the swings may still leave correlated errors outside it.
    if reasons := failed.drop(["sustained line", "whiteness"], errors="ignore").tolist():
        return reasons
    if not model.swing_model_fits_:
        return [
            "The swing equations do not fit the record, as happens where exciters, governors or "
            "damper windings matter or where a machine has no PMU. No matrix over these angles "
            "and speeds alone describes it."
        ]
    if (error := sampling_error(model)) > _LARGEST_SAMPLING_ERROR:
        return [
            f"Sampling error alone would be {100 * error:.0f} % of the matrix. It halves in a "
            "record four times as long."
        ]
    return []
