"""Machines without a grid, each taken to swing against an infinite bus."""

from dataclasses import replace

import numpy as np
import pandas as pd

from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.hybrid._fit import MOST_ROUNDS, each_terminal, second_start
from skpmu.hybrid._terminals import Terminals
from skpmu.hybrid.identify._bands import OFFSETS, Bands
from skpmu.hybrid.identify._unit_fit import SETTLED, UnitData, UnitFit, refine
from skpmu.hybrid.units._first_guess import first_guess
from skpmu.hybrid.units._machine import Machine

# The reactance to that bus in units of the machine's own, and a standard deviation to either side.
_EXTERNAL, _NEARER, _FARTHER = 1.5, 0.5, 4.5
_GAIN_ERROR = 0.004  # of a voltage and a current transformer together


def fit_alone(
    terminals: Terminals, frequency: float, progress: bool | None
) -> tuple[list[UnitFit], Bands]:
    data = each_terminal(terminals)
    fits, points = [], zip(data, terminals.voltage, terminals.power, strict=True)
    for own, voltage, power in with_progress(points, len(data), "Fitting", progress):
        guess = first_guess(own.banded(), voltage, power, frequency)
        fits.append(_settled(UnitFit.of(guess), own))
    pairs = zip(second_start(fits) or fits, data, strict=True)
    return [fit if fit.noise else _settled(fit, own) for fit, own in pairs], data[0].bands


def inertias_alone(names: list[str], fits: list[UnitFit]) -> pd.DataFrame:
    """M of each machine, and its standard error."""
    rows = [
        fit.unit.inertia * np.r_[1, np.hypot(fit.unit.inertia_error(fit.covariance), _GAIN_ERROR)]
        for fit in fits
        if isinstance(fit.unit, Machine)
    ]
    return pd.DataFrame(rows, names, ["inertia", "inertia_se"])


def _settled(fit: UnitFit, terminal: UnitData) -> UnitFit:
    for _ in range(MOST_ROUNDS):
        fit = refine(fit, terminal, _response(fit, terminal.bands, _EXTERNAL))
        if fit.step < SETTLED:
            break
    usual, *others = (_response(fit, terminal.bands, x) for x in (_EXTERNAL, _NEARER, _FARTHER))
    moves = fit.moves(np.stack(others, axis=1) - usual[:, None])
    return replace(fit, covariance=fit.covariance + moves @ moves.T / 2)


def _response(fit: UnitFit, bands: Bands, external: float) -> Array:
    machine, points = fit.unit, bands.points(OFFSETS)
    assert isinstance(machine, Machine)
    by_power = np.vstack([external * machine.reactance / machine.voltage**2 * np.eye(2), np.eye(2)])
    closed = np.linalg.inv(machine.equations(points.ravel()) @ by_power)
    return by_power @ closed.reshape(*points.shape, 2, 2).mean(axis=1)
