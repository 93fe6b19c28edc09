"""What release 0.2.0 stored of `hybrid`: private objects, with 17 fixed lags a machine."""

from typing import Any

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid import HybridA
from skpmu.hybrid._stored import Plain, root
from skpmu.hybrid.units._machine import FLUX, I_D, I_Q, REACTIVE, SPEED, VOLTAGE, MachineConstants

GONE = tuple(
    f"hybrid._{name}"
    for name in ("bands", "identify", "machine", "model", "network", "noise", "state_estimate")
)

# That release's prior, in whose standard deviations it stored the parameters.
_POLES = np.array([0.15, 0.5, 1.5, 4.2, 11.5, 30.0])
_FIRST_LAG = 2, 1, 1  # of each equation; term 0 is its constant
_SCALARS = np.array([1.0, 0.8, 0.015, 0.004])  # ln M, saturation, resistance, phase
_BLOCKS = [  # equation, signal, flat, low, corner, has a constant
    (0, I_Q, 1.0, 0, 1, True),
    (1, I_D, 0.4, 0, 1, True),
    (2, SPEED, 1.0, 0, 1, True),
    (0, SPEED, 0.002, 0, 1, True),
    (0, I_Q, 0.4, 4.0, 1.5, False),
    (1, I_D, 0.25, 5.0, 0.17, False),
    (1, VOLTAGE, 0.0, 60.0, 0.15, False),
    (1, SPEED, 0.01, 0.3, 1.0, True),
    (2, SPEED, 0.0, 2.5, 3.0, False),
    (0, I_D, 0.02, 0, 1, True),
    (1, I_Q, 0.02, 0.5, 0.17, True),
]
# The term and the equation of each row of today's gains.
_TERMS, _EQUATIONS = np.transpose(
    [(0, e) for e in range(3)] + [(k, e) for e in range(3) for k in range(_FIRST_LAG[e], 7)]
)


def migrate(thing: object, state: dict[str, Any]) -> dict[str, Any]:
    if "n_features_in_" not in state:
        return state
    if not isinstance(thing, HybridA):
        return state | {"_units": {}, "doubts_": ()}
    model = state.pop("_model")
    estimate, grid = model.estimate, model.estimate.grid
    names = [grid.machines[k] for k in estimate.running]
    fits = zip(names, model.fits, estimate.measured, strict=True)
    return state | {
        "_units": {name: _unit(fit) for name, fit, is_measured in fits if is_measured},
        "_network": _network(model) | {"units": names},
        "_grid": grid,
        "_band_edges": model.bands.edges,
        "_trusts_stand_ins": True,
        "doubts_": (),
    }


def _network(model: Any) -> Plain:
    at, estimate = model.reduction, model.estimate
    line, demand, exponent, _, gain = at.errors.fields
    rows = np.arange(model.loading.shape[0])
    kept = np.r_[
        : len(line),
        rows[len(line) + 2 * len(demand) :][: 2 * len(exponent)],
        rows[-2 * len(gain) :],
    ]
    return {
        "generation": estimate.power * (1 + gain),
        "line_errors": line,
        "closed": at.network.closed,
        "spread": model.loading[kept] @ root(estimate.covariance),
        "voltage": at.voltage,
        "demand": at.demand,
        "exponents": exponent,
        "gains": 1 + gain,
    }


def _unit(fit: Any) -> Plain:
    machine, step, n = fit.machine, 1e-6, len(fit.covariance)
    values = _constants(machine.parameters + step * np.eye(n + 1, n, -1), machine.nominal_inertia)
    return {
        "voltage": machine.voltage,
        "power": machine.power,
        "reactance": machine.reactance,
        "feeds": _EQUATIONS[3:],
        "constants": values[0],
        "spread": root(fit.covariance).T @ (values[1:] - values[0]) / step,
    } | dict(zip(("sensor", "process"), fit.noise.fields, strict=True))


def _constants(parameters: Array, inertia: float) -> Array:
    values = MachineConstants.zeros(len(parameters), len(_TERMS) - 3)
    own, (log_inertia, saturation, resistance, phase) = (
        MachineConstants.of(values),
        (parameters[:, :4] * _SCALARS).T,
    )
    own.inertia[:], own.resistance[:], own.leakage[:] = (
        inertia * np.exp(log_inertia),
        resistance,
        0.6,
    )
    own.times[:], first = 1 / _POLES[_TERMS[3:] - 1], len(_SCALARS)
    for equation, signal, *shape in _BLOCKS:
        factor, rows = _prior_factor(equation, *shape), equation == _EQUATIONS
        own.gains[:, rows, signal] += (
            parameters[:, first : first + factor.shape[1]] @ factor[_TERMS[rows]].T
        )
        first += factor.shape[1]
    own.gains[:, 0, I_Q] += 1
    own.gains[:, 1, I_D] -= 1
    own.gains[:, 2, REACTIVE] = phase
    windings = (_EQUATIONS == 0) & (_TERMS > 0)
    own.gains[:, windings, FLUX] = -saturation[:, None] * own.gains[:, windings, I_Q]
    return values


def _prior_factor(
    equation: int, flat: float, low: float, corner: float, has_constant: float
) -> Array:
    """The coefficients of the seven terms, for each parameter of a block."""
    if not low:
        return flat * np.eye(7, 1)
    terms, s = (
        np.eye(7)[:, np.r_[: int(has_constant), _FIRST_LAG[equation] : 7]],
        1j * np.geomspace(0.2, 20, 40)[:, None],
    )
    shapes = (
        np.c_[np.ones(len(s)), _POLES / (s + _POLES)]
        @ terms
        / (flat + low / np.abs(1 + s / corner))
    )
    shapes = np.r_[shapes.real, shapes.imag] / np.sqrt(len(s))
    norms = np.linalg.norm(shapes, axis=0)
    _, strengths, directions = np.linalg.svd(shapes / norms, full_matrices=False)
    factor = (directions / norms).T / strengths ** (0.5 if equation == 1 else 0)
    return terms @ factor / np.linalg.norm(shapes @ factor)
