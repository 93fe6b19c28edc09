"""The state matrix and the inertias, where the record can support them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, gathering, voice
from skpmu.analysis._machines import Machines
from skpmu.analysis._rotors import Rotors
from skpmu.analysis._setting import Setting
from skpmu.estimators.swing._estimator import StructuredA
from skpmu.exceptions import EstimateWarning
from skpmu.frame._channels import COI, listed, sites_of
from skpmu.frame._layout import state_layout
from skpmu.frame._phasors import MACHINE_NAME, phasor_columns, phasor_sites
from skpmu.frame._spelling import spelled
from skpmu.hybrid import HybridA, InertiaEstimator
from skpmu.model_selection import Diagnosis, diagnose
from skpmu.numerics._intervals import Z_95

_LARGEST_SAMPLING_ERROR = 0.2
_FASTEST_FITTED = 4.0  # Hz; a line above it lies outside the band of the fit
_OF_INERTIA = ("no inertia", "inertia in doubt")  # doubts that leave the matrix alone
_MISFIT = Doubt(
    "swing misfit",
    "The swing equations do not fit the record, as happens where exciters, governors or damper "
    "windings matter or where a machine has no PMU. No matrix over these angles and speeds alone "
    "describes it; the plants' phasors and the grid give one that does.",
)
_NOT_WHITE = Doubt(
    "not white",
    "Treat it as approximate: its prediction errors are not white, as happens where a machine has "
    "no PMU.",
)


@dataclass(frozen=True)
class MatrixFit:
    """A `model` with the `doubts` that qualify it, or none and the `doubts` that rule it out."""

    model: Any = None  # a StructuredA or a HybridA
    doubts: tuple[Doubt, ...] = ()
    diagnosis: Diagnosis | None = None
    has_jacobian: bool = False  # whether the inertia was known in its unit

    @property
    def is_sound(self) -> bool:
        return self.model is not None and not self.doubts

    @property
    def is_misfit(self) -> bool:
        """Whether the swing equations fail on a record that has no other fault."""
        return [doubt.kind for doubt in self.doubts] == [_MISFIT.kind]

    def doubted(self, kind: str, statement: str) -> "MatrixFit":
        return replace(self, doubts=(*self.doubts, Doubt(kind, statement)))


def fit_swings(rotors: Rotors | None, machines: Machines | None, lines: list[float]) -> MatrixFit:
    """Fit the swing model, and offer it unless the record or its own checks speak against it.

    `lines` are the frequencies of the record's sustained oscillations, the strongest first.
    """
    if rotors is None:
        return MatrixFit().doubted(
            "no rotors",
            "The record has no rotor states. If the PMUs are at the plants, give "
            f"{spelled(grid=...)}, or for classical machines {spelled(machines=...)}.",
        )
    inertia = machines.inertia if machines else None
    if obstacles := _unobserved(rotors.states, machines) or _forced(lines):
        return MatrixFit(doubts=obstacles)
    try:
        with gathering() as caught:
            model = StructuredA(inertia).fit(rotors.states)
            diagnosis = diagnose(model, rotors.states, disturbances=[], oscillations=[])
    except ValueError as error:
        return MatrixFit().doubted("refused", str(error))
    if objections := _objections(model, diagnosis) or _of_estimates(caught):
        return MatrixFit(None, objections, diagnosis)

    voice(*caught)
    is_white = diagnosis.checks.at["whiteness", "passed"]
    if rotors.derivation and not is_white:
        diagnosis, is_white = _without_whiteness(diagnosis), True
    has_jacobian = machines is not None and inertia is not None and machines.inertia_is_absolute
    return MatrixFit(model, () if is_white else (_NOT_WHITE,), diagnosis, has_jacobian)


def _of_estimates(doubts: list[Doubt]) -> tuple[Doubt, ...]:
    return tuple(doubt for doubt in doubts if issubclass(doubt.category, EstimateWarning))


def sampling_error(model: StructuredA) -> float:
    """The relative Frobenius error that the standard errors predict."""
    return float(np.linalg.norm(model.standard_errors_) / np.linalg.norm(model.state_matrix_))


def _unobserved(states: pd.DataFrame, machines: Machines | None) -> tuple[Doubt, ...]:
    seen = {reference := state_layout(states.columns).reference, *sites_of(states, "delta")}
    absent = [name for name in (machines.names if machines else ()) if name not in seen]
    if len(empty := states.columns[states.isna().all()]):
        cause = f"there is no value in {listed(empty)}"
    elif len(absent) > (reference == COI):
        cause = f"the record lacks {listed(absent)}"
    else:
        return ()
    return (Doubt("unobserved", f"A state matrix needs every machine, and {cause}."),)


def _forced(lines: list[float]) -> tuple[Doubt, ...]:
    if not (in_band := [line for line in lines if line <= _FASTEST_FITTED]):
        return ()
    statement = (
        f"A state matrix would take the sustained oscillation at {in_band[0]:.3f} Hz for a mode "
        "without damping."
    )
    return (Doubt("forced", statement, "Choose a range without it."),)


def _objections(model: StructuredA, diagnosis: Diagnosis) -> tuple[Doubt, ...]:
    failed = diagnosis.checks.loc[~diagnosis.checks["passed"], "message"]
    reasons = failed.drop("whiteness", errors="ignore")
    # A model that does not fit also has large errors, which a longer record would not cure.
    if not model.swing_model_fits_ and set(reasons.index) <= {"conditioning"}:
        return (_MISFIT,)
    if reasons.empty and (error := sampling_error(model)) > _LARGEST_SAMPLING_ERROR:
        reasons["sampling error"] = (
            f"Sampling error alone would be {100 * error:.0f} % of the matrix. It halves in a "
            "record four times as long."
        )
    return tuple(Doubt(str(check), message) for check, message in reasons.items())


def _without_whiteness(diagnosis: Diagnosis) -> Diagnosis:
    advice = (
        "The swing equations fit. Whiteness cannot be judged, because a speed that is derived "
        "from an angle correlates neighbouring frames."
    )
    checks = diagnosis.checks.drop("whiteness")
    return replace(diagnosis, checks=checks, recommended="StructuredA", advice=advice)


def plant_sites(frame: pd.DataFrame, setting: Setting, machines: Machines | None) -> dict[str, str]:
    """Each machine whose current is measured, and the user's name for that site."""
    if setting.grid is not None:
        units = {site: setting.unit_at(site) for site in sites_of(frame.columns, "ia")}
        return {unit.machine: site for site, unit in units.items() if unit and unit.machine}
    places = {setting.sites.get(site) or site: site for site in phasor_sites(list(frame))}
    names = machines.names if machines else filter(MACHINE_NAME.fullmatch, places)
    return {name: places[name] for name in names if name in places}


def fit_hybrid(frame: pd.DataFrame, setting: Setting, plants: dict[str, str]) -> MatrixFit:
    """Fit the machines and join them by the network."""
    assert setting.grid is not None
    if 2 * len(plants) < (n_machines := len(setting.grid.machines)):
        return MatrixFit().doubted(
            "few plants",
            f"Only {len(plants)} of the grid's {n_machines} machines have a PMU, so the matrix "
            "would be the grid's own more than the record's. skpmu validate can use such PMUs.",
        )
    try:
        with gathering() as caught:
            model = HybridA(setting.grid, sites=setting.places(frame), progress=False).fit(frame)
    except ValueError as error:
        return MatrixFit().doubted("refused", str(error))
    doubts = tuple(doubt for doubt in _of_estimates(caught) if doubt.kind not in _OF_INERTIA)
    voice(*(doubt for doubt in caught if doubt not in doubts))
    return MatrixFit(model, doubts)


def inertia_table(
    model: Any, frame: pd.DataFrame, setting: Setting, plants: dict[str, str], hertz: float | None
) -> pd.DataFrame | None:
    """A row for each measured machine: M with its error and, at a known frequency, H.

    A `model` that is a `HybridA` has them already.
    """
    grid = setting.grid
    try:
        if grid is None:
            own = frame[phasor_columns(list(plants.values()))]
            model = InertiaEstimator(nominal_frequency=hertz).fit(setting.in_places(own))
        elif not isinstance(model, HybridA):
            model = InertiaEstimator(grid, sites=setting.places(frame)).fit(frame)
    except ValueError as error:
        voice(Doubt("no inertias", f"No inertias are offered. {error}"))
        return None
    to_seconds = np.pi * (grid.frequency if grid else model.nominal_frequency_ or np.nan)
    table = pd.DataFrame({"M": model.inertia_, "M_se": model.inertia_se_})
    measured = plants.keys() - set(getattr(model, "unmeasured_", ()))
    table = table[table.index.isin(measured) & (table["M_se"] > 0)]
    inertia, reach = table["M"] * to_seconds, Z_95 * table["M_se"] * to_seconds
    return table.assign(
        H=inertia,
        H_low=inertia - reach,
        H_high=inertia + reach,
        H_grid=grid.inertia * to_seconds if grid is not None and grid.has_dynamics else np.nan,
        site=table.index.map(plants),
    ).rename_axis("machine")


def state_matrix_of(fit: MatrixFit) -> dict[str, Any] | None:
    """The matrix and what is known of it, as plain arrays."""
    if (model := fit.model) is None:
        return None
    matrix, is_known = model.state_matrix_, fit.has_jacobian
    content = {
        "estimator": type(model).__name__,
        "states": list(matrix.columns),
        "reference": state_layout(matrix.columns).reference,
        "values": matrix.to_numpy(),
        "caveat": " ".join(map(str, fit.doubts)) or None,
        "unmeasured": getattr(model, "unmeasured_", []),
    }
    is_swing = isinstance(model, StructuredA)
    return content | {
        "standard_errors": model.standard_errors_.to_numpy() if is_swing else None,
        "sampling_error": sampling_error(model) if is_swing else None,
        "sensor_noise": model.sensor_noise_.to_dict() if is_swing else None,
        "load_correlation_time": model.correlation_time_ if is_swing else None,
        "jacobian": model.jacobian_.to_numpy() if is_known else None,
        "damping": model.damping_.to_dict() if is_known else None,
        "damping_se": model.damping_se_.to_dict() if is_known else None,
    }
