"""What is known of a machine before its data are fitted.

The q axis and the governor have few lags with free time constants, because M is sensitive to them:

    X_q = x″ (1 + a₁ / (1 + sT₁) + a₂ / (1 + sT₂))
    G = d + (g₀ + g₁ / (1 + sτ₁) + g₂ / (1 + sτ₂)) / (1 + sτ₀)

A governor may also answer the electrical power, by k τ₂ through all three lags.
The d axis has a bank of fixed lags, so that no type of exciter or stabiliser is assumed.
"""

from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.units._machine import (
    D_VOLTAGE,
    FLUX,
    I_D,
    I_Q,
    N_SIGNALS,
    POWER,
    Q_VOLTAGE,
    REACTIVE,
    SPEED,
    SWING,
    VOLTAGE,
    Machine,
    MachineConstants,
)
from skpmu.hybrid.units._unit import BAND, Prior, smooth_prior
from skpmu.numerics._unwrap import TURN

# A machine is "damped" if a control may act on its rotor faster than a turbine can.
Kind: TypeAlias = Literal["usual", "damped", "classical"]


class _Scalar(NamedTuple):
    mean: float
    deviation: float
    in_classical: float = 0.0  # the factor on its value in a machine without windings
    widest: float = 0.0  # if it is absent in some machines: how far the data may scale its prior
    is_positive: bool = False  # a fit could trade a negative value for inertia


_ANY = 1e3
# Wide enough for steam and hydro units alike.
_SCALARS = {
    "log_inertia": _Scalar(0, 1.5, 1),  # about the first guess
    "log_reactance": _Scalar(0, 0.5, 1),  # x″q about x
    "log_fast_winding": _Scalar(np.log(0.05), 0.7),  # T₁ in s
    "log_slow_winding": _Scalar(np.log(0.5), 0.9),
    "log_valve": _Scalar(np.log(0.1), 0.7),  # τ₀ in s, for the servo
    "log_fast_governor": _Scalar(np.log(0.4), 0.6),
    "log_slow_governor": _Scalar(np.log(3.0), 0.8, 1),
    "fast_reactance": _Scalar(0.7, 0.7, is_positive=True),  # a₁
    "slow_reactance": _Scalar(3.5, 2.5, is_positive=True),
    "direct_gain": _Scalar(0, 1.0, widest=_ANY),  # g₀ in 1/s: 5 % droop and H = 5 s give 2 in all
    "fast_gain": _Scalar(0, 1.5, widest=_ANY),
    "slow_gain": _Scalar(0, 2.5, 0.1, widest=2),
    "power_feedback": _Scalar(0, 0.15, widest=_ANY, is_positive=True),  # k in 1/s, as from a droop
    "damping": _Scalar(0, 0.15, 10, widest=_ANY, is_positive=True),  # d in 1/s
    "slow_saturation": _Scalar(0, 1.2, widest=2, is_positive=True),
    "fast_saturation": _Scalar(0, 0.04),
    "angle_offset": _Scalar(0, 0.01, widest=2),
    "resistance": _Scalar(0, 0.007, 1, widest=3, is_positive=True),
    "speed_voltage": _Scalar(0, 0.001, widest=2),  # v_d / ωs, or zero in many simulators
    "phase_error": _Scalar(0, 0.003, 1),  # rad, of the current transformer
}
# In s, from a field winding's to a damper's. A lag between two is matched to about 1 %.
_FIELD_TIMES = 1 / np.geomspace(0.15, 40, 7)
# Rows of the gains. The slow winding passes the fast one, and the turbine's stages
# pass each other and the valve.
_FAST, _SLOW, _VALVE, _TURBINE, _FIELD = 3, 4, 5, slice(6, 8), slice(8, 8 + len(_FIELD_TIMES))
_FEEDS = np.array([D_VOLTAGE, _FAST, SWING, _VALVE, _VALVE + 1, *[Q_VOLTAGE] * len(_FIELD_TIMES)])
_USUAL_FIELD = 5.0  # X_d(0) / x less one, on which the prior of the windings is centred
INERTIA_ERROR = 0.15  # of planning data
_FASTEST_TURBINE = 3.5  # 1/s: the most damping that a governor gives at 3 Hz


class _LagBank(NamedTuple):
    """A transfer function of the d axis, whose usual size is flat + low / |1 + s / corner|."""

    signal: int
    flat: float
    low: float = 0.0
    corner: float = 1.0
    has_constant: bool = True
    widest: float = 0.0

    def coefficients(self) -> Array:
        """Of the constant and each lag, (1 + n_lags, k), for k parameters."""
        terms, s = np.eye(len(_FIELD_TIMES) + 1), BAND[:, None]
        if not self.low:
            return terms[:, :1] * self.flat
        terms = terms[:, int(not self.has_constant) :]
        size = self.flat + self.low / np.abs(1 + s / self.corner)
        return terms @ smooth_prior(1 / (1 + s * np.r_[0, _FIELD_TIMES]) @ terms / size)


# Sizes span the machines of Kundur's tables, and three times their controls.
_BANKS = [
    _LagBank(I_D, 0.4),  # the subtransient reactance, about x
    _LagBank(I_D, 0.25, 4.0, 0.17, False),  # the windings
    _LagBank(VOLTAGE, 0.0, 180.0, 0.15, False),  # the exciter
    _LagBank(SPEED, 0.03, 0.9, 1.0),  # the stabiliser
    # A stabiliser that takes the power. Its prior shrinks unless the data need it.
    _LagBank(POWER, 0.005, 0.15, 1.0, False, widest=20),
    # Saturation. Were it large, it could stand in for the others at one operating point only.
    _LagBank(I_Q, 0.02, 0.5, 0.17),
]
_COEFFICIENTS = [bank.coefficients() for bank in _BANKS]
_BANK_LOADINGS = np.concatenate(
    [
        c.T[:, :, None] * np.eye(N_SIGNALS)[b.signal]
        for b, c in zip(_BANKS, _COEFFICIENTS, strict=True)
    ]
)
_MEAN, _DEVIATION, _IN_CLASSICAL, _WIDEST, _IS_POSITIVE = np.array(list(_SCALARS.values())).T
_FACTORS = {
    "usual": 1,
    "damped": [{"damping": 20, "direct_gain": 3}.get(name, 1) for name in _SCALARS],
    "classical": _IN_CLASSICAL,
}


def _constants(parameters: Array, inertia: float, kind: Kind) -> Array:
    is_classical = kind == "classical"
    n, values = len(_SCALARS), MachineConstants.zeros(len(parameters), len(_FEEDS))
    scalars = (_MEAN + _DEVIATION * parameters[:, :n]) * _FACTORS[kind]
    own, constants = dict(zip(_SCALARS, scalars.T, strict=True)), MachineConstants.of(values)
    constants.inertia[:] = inertia * np.exp(own["log_inertia"])
    constants.resistance[:], constants.angle_offset[:] = own["resistance"], own["angle_offset"]

    times = np.zeros((len(values), len(_FEEDS) + 3))
    times[:, _FAST], times[:, _SLOW] = own["log_fast_winding"], own["log_slow_winding"]
    times[:, _VALVE] = own["log_valve"]
    times[:, _TURBINE] = np.c_[own["log_fast_governor"], own["log_slow_governor"]]
    times = np.exp(times)
    times[:, _FIELD] = _FIELD_TIMES
    constants.times[:] = times[:, 3:]

    gains, x = constants.gains, np.exp(own["log_reactance"])
    constants.leakage[:] = x
    direct = times[:, _FAST] / times[:, _SLOW]  # the slow lag, as the fast one and both in series
    slow = x * own["slow_reactance"]
    gains[:, D_VOLTAGE, I_Q], gains[:, D_VOLTAGE, SPEED] = x, own["speed_voltage"]
    gains[:, _FAST, I_Q] = x * own["fast_reactance"] + slow * direct
    gains[:, _SLOW, I_Q] = slow * (1 - direct)
    gains[:, _FAST, FLUX] = -own["fast_saturation"]
    gains[:, _SLOW, FLUX] = -own["slow_saturation"]
    gains[:, SWING, SPEED], gains[:, SWING, REACTIVE] = -own["damping"], own["phase_error"]
    gains[:, _VALVE, SPEED] = -own["direct_gain"]
    fast_time, slow_time = times[:, _TURBINE].T
    direct = own["slow_gain"] * fast_time / slow_time
    gains[:, _TURBINE, SPEED] = -np.c_[own["fast_gain"] + direct, own["slow_gain"] - direct]
    gains[:, _TURBINE.stop - 1, POWER] = -own["power_feedback"] * slow_time
    if not is_classical:
        gains[:, np.r_[Q_VOLTAGE, _FIELD]] = np.tensordot(parameters[:, n:], _BANK_LOADINGS, 1)
        gains[:, _FIELD.start, I_D] -= _USUAL_FIELD
    gains[:, Q_VOLTAGE, I_D] -= x if is_classical else 1
    return values


def usual_machine(
    voltage: float, power: complex, reactance: float, inertia: float, kind: Kind = "usual"
) -> Machine:
    """A start of this reactance and inertia: a round rotor with a governor and no exciter."""
    free = np.full(len(_BANK_LOADINGS), np.inf)
    is_log = np.array([name.startswith("log") for name in _SCALARS])
    reach = np.where(is_log, 0.5 / _DEVIATION, np.where(_MEAN, 1, np.inf))
    reach[:2] /= 1.5  # M and x″q scale all the others
    prior = Prior(
        partial(_constants, inertia=inertia, kind=kind),
        np.r_[np.where(_IS_POSITIVE, -_MEAN / _DEVIATION, -np.inf), -free],
        np.r_[reach, free],
        np.r_[
            _WIDEST,
            np.repeat([bank.widest for bank in _BANKS], [c.shape[1] for c in _COEFFICIENTS]),
        ],
        np.arange(len(_SCALARS) + len(free)) >= len(_SCALARS),
    )
    start = np.r_[
        [0.6 * name.endswith(("gain", "damping", "slow_saturation")) for name in _SCALARS],
        np.zeros(len(free)),
    ]
    return Machine(voltage, power, prior, start, reactance, _FEEDS)


def unknown_machine(
    voltage: float, power: complex, reactance: float, inertia: float, damping: float
) -> Machine:
    """A classical machine of these data, with errors for the windings and controls it lacks."""
    mean = _constants(np.zeros((1, len(_SCALARS))), inertia, "classical")
    MachineConstants.of(mean).gains[0, SWING, SPEED] = -damping / inertia
    spread = MachineConstants.zeros(5 + len(_BANK_LOADINGS), len(_FEEDS))
    own = MachineConstants.of(spread)
    own.inertia[0] = INERTIA_ERROR * inertia
    own.gains[1, SWING, SPEED] = 1.5  # 1/s, about what dampers and a stabiliser give
    own.gains[2, D_VOLTAGE, I_Q] = 0.3
    own.gains[3, _FAST, I_Q] = 0.5
    own.gains[4, Q_VOLTAGE, I_D] = 0.2
    own.gains[5:, np.r_[Q_VOLTAGE, _FIELD]] = _BANK_LOADINGS * 0.3  # controls of the usual size
    prior = Prior.linear(mean[0], spread)
    return Machine(voltage, power, prior, np.zeros(len(spread)), reactance, _FEEDS)


def restarted(machines: dict[int, Machine], stranded: list[int]) -> dict[int, Machine]:
    """Fresh starts for the stranded machines, or for all if one turns out to be damped."""
    # A classical machine's d axis has no lags at work.
    wound = [
        k
        for k, m in machines.items()
        if MachineConstants.of(m.constants[None]).gains[0, _FIELD].any()
    ]
    is_damped = any(machines[k].damping(3j * TURN).real > _FASTEST_TURBINE for k in wound)
    kind: Kind = "damped" if is_damped else "usual"
    return {
        k: usual_machine(
            m.voltage, m.power, m.reactance, m.inertia, kind if k in wound else "classical"
        )
        for k, m in machines.items()
        if k in stranded or (is_damped and k in wound)
    }
