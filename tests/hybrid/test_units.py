from dataclasses import replace

import numpy as np
import pytest

from skpmu.grid import load_grid
from skpmu.grid._grid import system_of
from skpmu.hybrid._system import System
from skpmu.hybrid.network._reduction import Reduction
from skpmu.hybrid.units._inverter import Inverter, _prior
from skpmu.hybrid.units._machine_prior import usual_machine
from skpmu.hybrid.units._stand_in import stand_ins


def of_stand_ins(grid, loads=2 + 2j):
    system = system_of(grid)
    schedule, n = system.point.schedule, len(system.units)
    exponents = np.full(len(schedule.voltage), loads)
    at = Reduction(
        system.network, system.terminals, schedule.voltage, schedule.demand, exponents, np.ones(n)
    )
    units = stand_ins(system, at, dict(enumerate(schedule.generation)), system.units)
    return System(at, list(units.values()))


@pytest.mark.parametrize("name", ["valley", "wscc9", "wscc9_paper"])
def test_the_grids_own_units_give_its_modes(name):
    grid = load_grid(name)
    true = grid.modes(loads=(1.0, 1.5))["eigenvalue"].to_numpy()
    found = of_stand_ins(grid, 1 + 1.5j).modes.eigenvalues
    assert len(true) >= 2
    assert (np.abs(found[:, None] - true).min(axis=0) < 1e-5 * np.abs(true)).all()


@pytest.mark.parametrize(
    "unit",
    [
        usual_machine(1.02, 3 + 1j, 0.06, 0.1),
        Inverter(1.02, 3 + 1j, _prior(4.0), np.zeros(len(_prior(4.0).lowest))),
        of_stand_ins(load_grid("valley")).units[-1],
    ],
    ids=["machine", "inverter", "stand-in"],
)
def test_the_state_space_has_the_frequency_response_of_the_equations(unit):
    unit = unit.moved(np.random.default_rng(0).normal(0, 0.3, len(unit.parameters)))
    (a, b, c, d), s = unit.state_space(), -0.3 + 5j
    admittance = c @ np.linalg.solve(s * np.eye(len(unit.states)) - a, b) + d
    errors = unit.equations(np.array([s]))[0] @ np.vstack([np.eye(2), admittance])
    np.testing.assert_allclose(errors, 0, atol=1e-8)


def test_the_eigenvalues_sensitivities_match_small_changes():
    system, rng = of_stand_ins(load_grid("valley")), np.random.default_rng(0)
    before = system.modes.eigenvalues
    chosen = np.flatnonzero((before.imag > 3) & (before.real > -2))

    def change(**parts):
        after = replace(system, **parts).modes.eigenvalues
        return after[np.abs(after[:, None] - before[chosen]).argmin(axis=0)] - before[chosen]

    first, *others = system.units
    step = rng.normal(0, 1e-4, len(first.parameters))
    expected = system.sensitivities(chosen)[0] @ step
    np.testing.assert_allclose(change(units=[first.moved(step), *others]), expected, rtol=1e-2)

    # The terms leave out what a line's mean flow adds, which is a few per cent of its effect.
    (shape, by_port), (effect, source, error) = system.residues(chosen), system.reduction.terms
    errors = rng.normal(0, 1e-4, error.max() + 1)
    expected = (by_port @ effect) * (source @ shape).T @ errors[error]
    found = change(reduction=system.reduction.changed(errors))
    assert np.linalg.norm(found - expected) < 0.1 * np.linalg.norm(expected)
