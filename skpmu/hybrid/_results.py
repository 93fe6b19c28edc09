"""The modes of a fitted model that the data support, as labelled tables."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.estimators._mode_table import mode_index, mode_table
from skpmu.hybrid._grid_fit import GridFit
from skpmu.hybrid.units._machine import Machine
from skpmu.hybrid.units._unit import LinearUnit
from skpmu.numerics._modal import frequency_and_damping, mode_standard_errors, unit_shapes
from skpmu.numerics._unwrap import TURN

_LOWEST_HZ = 0.1  # below lies the governors' common mode, too near the record's slowest cycles
# A listed mode's damping ratio, and its frequency as a share of itself, have at most this standard
# error. A swing mode is known to exist, so it may be vaguer than another.
_VAGUEST_SWING, _VAGUEST_OTHER = 0.2, 0.025
# A pole that is more damped shows no resonance, and may belong to the lags alone.
_MOST_DAMPED_SWING, _MOST_DAMPED_OTHER = 0.6, 0.4
_LEAST_ROTOR_PART = 0.02

Refutation: TypeAlias = Callable[[Array], Array]


class ModeResults(NamedTuple):
    modes: pd.DataFrame
    shapes: pd.DataFrame
    participation: pd.DataFrame
    damping: pd.DataFrame


def state_matrix(model: GridFit) -> pd.DataFrame:
    """Over all angles, then all speeds, then each unit's other states."""
    pairs = zip(model.names, model.fits, strict=True)
    labels = [f"{state}_{name}" for name, fit in pairs for state in fit.unit.states]
    order = sorted(labels, key=lambda x: (not x.startswith("delta_"), not x.startswith("omega_")))
    return pd.DataFrame(model.system.state_matrix, labels, labels).loc[order, order]


def inertias(model: GridFit) -> pd.DataFrame:
    """M of each learnt machine, less the error of its current's gain, and its standard error."""
    gains, errors = np.abs(model.network.reduction.gains), model.network.gain_errors()
    rows = {
        name: gains[k]
        * fit.unit.inertia
        * np.r_[1, np.hypot(fit.unit.inertia_error(fit.covariance), errors[k])]
        for k, (name, fit) in enumerate(zip(model.names, model.fits, strict=True))
        if model.measured[k] and isinstance(fit.unit, Machine)
    }
    return pd.DataFrame.from_dict(rows, "index", float, ["inertia", "inertia_se"])


def supported_modes(model: GridFit, refuted: Refutation) -> ModeResults:
    """`refuted` takes the modes that rest on stand-ins, and tells which of them to leave out."""
    system, names = model.system, model.names
    eigenvalues, right, left = system.modes
    frequency, damping = frequency_and_damping(eigenvalues)
    candidates = np.flatnonzero((frequency > _LOWEST_HZ) & (damping < _MOST_DAMPED_SWING))
    products = system.by_unit((left * right)[:, candidates])
    rotors = [k for k, unit in enumerate(system.units) if unit.has_rotor]
    parts = np.array(list(map(_participation, system.units, products)))
    of_rotors = sum(np.abs(products[k][:2]).sum(axis=0) for k in rotors) / parts.sum(axis=0)
    parts /= parts.sum(axis=0)
    is_swing = np.isin(np.arange(len(candidates)), np.argsort(-of_rotors)[: len(rotors) - 1])

    sources = model.variances(candidates)
    variance, pseudo_variance = sources.sum(axis=0)
    frequency_se, damping_se = mode_standard_errors(
        eigenvalues[candidates], variance.real, pseudo_variance
    )

    vagueness = np.maximum(frequency_se / frequency[candidates], damping_se)
    is_clear = (vagueness < _VAGUEST_OTHER) & (damping[candidates] < _MOST_DAMPED_OTHER)
    # A factor common to a machine's transfer functions leaves a pole that moves no rotor.
    is_clear &= (of_rotors > _LEAST_ROTOR_PART) & (np.abs(damping[candidates]) > 3 * damping_se)
    kept = is_clear | (is_swing & (vagueness < _VAGUEST_SWING))
    kept &= TURN * frequency[candidates] < model.bands.edges[-1]
    rests_on_stand_ins = sources[:-1, 0][~model.measured].real.sum(axis=0) > variance.real / 2
    if len(doubtful := np.flatnonzero(kept & rests_on_stand_ins)):
        kept[doubtful] = ~refuted(candidates[doubtful])
    chosen, by_unit = candidates[kept], parts[:, kept]
    table = mode_table(
        eigenvalues[chosen],
        frequency_se=frequency_se[kept],
        damping_se=damping_se[kept],
        swing=is_swing[kept],
        unmeasured_share=by_unit[~model.measured].sum(axis=0),
    )
    columns, shapes = mode_index(len(chosen)), system.by_unit(right[:, chosen])
    speeds = np.array([shapes[k][1] for k in rotors])
    added = system.damping_contributions(chosen)
    rest = damping[chosen] - added.sum(axis=0)
    return ModeResults(
        table,
        pd.DataFrame(unit_shapes(speeds), [f"omega_{names[k]}" for k in rotors], columns),
        pd.DataFrame(by_unit, names, columns),
        pd.DataFrame(np.vstack([added, rest]), [*names, "network"], columns),
    )


def _participation(unit: LinearUnit, products: Array) -> Array:
    """A unit's part in each mode.

    The lags of a bank are summed with their signs, so that the choice of their poles drops out.
    """
    banks = [state.rstrip("0123456789") for state in unit.states]
    return pd.DataFrame(products).groupby(banks).sum().abs().sum().to_numpy()
