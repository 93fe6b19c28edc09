"""Like units on one bus under noise at the loads, from a network that is written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skpmu import StructuredA
from skpmu.exceptions import EstimateWarning
from skpmu.frame import change_reference
from skpmu.metrics import match_modes, relative_error
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

pytestmark = pytest.mark.filterwarnings("error")

BUS = np.array([0, 0, 1, 2, 2, 2, 3, 3])
INERTIA = pd.Series([0.2, 0.1, 0.3, 0.1, 0.15, 0.05, 0.2, 0.3], [f"G{k + 1}" for k in range(8)])


def plants(unlike, sensor_noise=1e-5):
    """Each unit is tied to its bus by k M, and the four buses form a ring."""
    rng, n = np.random.default_rng(0), len(BUS)
    M, at = INERTIA.to_numpy(), np.eye(4)[BUS]
    ties = np.array([250, 150, 120, 200])[BUS] * M * (1 + unlike * np.cos(np.arange(n)))
    ring = np.roll(np.diag([9.0, 14.0, 7.0, 11.0]), 1, axis=1)
    network = np.diag((ring + ring.T).sum(axis=1) + ties @ at) - ring - ring.T
    from_loads = ties[:, None] * at @ np.linalg.inv(network)
    stiffness = (np.diag(ties) - from_loads @ at.T * ties) / M[:, None]
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -np.eye(n)]])
    inputs = 1e-3 * from_loads / M[:, None]
    kicks = np.hstack([expm(A * (k + 0.5) / 120)[:, n:] @ inputs for k in range(4)])
    states, step = rng.standard_normal((12_300, 16)) @ kicks.T, expm(A / 30).T
    for row in range(1, len(states)):
        states[row] += states[row - 1] @ step
    states += sensor_noise * rng.standard_normal(states.shape)
    columns = [f"{q}_{name}" for q in ("delta", "omega") for name in INERTIA.index]
    frame = pd.DataFrame(states[300:], np.arange(12_000) / 30, columns)
    return frame, pd.DataFrame(A, columns, columns)


@pytest.mark.parametrize("reference", [None, "coi", "G8"])
def test_local_modes_are_found_under_the_sensor_noise(reference):
    frame, truth = plants(unlike=2e-4)
    assert (frame["omega_G1"] - frame["omega_G2"]).std() < 2 * 1.4e-5
    if reference:
        head = CenterOfInertia(INERTIA) if reference == "coi" else ReferenceMachine(reference)
        frame = head.set_params(keep_speed=True).fit_transform(frame)
        truth = change_reference(truth, reference, INERTIA, keep_speed=True)
    model = StructuredA(INERTIA).fit(frame)
    assert relative_error(model.state_matrix_, truth) < 0.03
    assert ((model.state_matrix_ - truth).abs() <= 4 * model.standard_errors_ + 0.03).all(axis=None)
    matches = match_modes(model.modes_, np.linalg.eigvals(truth))
    errors = model.modes_.loc[matches["match"], "frequency_se"].to_numpy()
    assert ((matches["frequency_error"] * matches["frequency_hz"]).abs() < 3.5 * errors).all()
    np.testing.assert_allclose(model.damping_, INERTIA, rtol=0.25)
    assert np.isfinite(model.score(frame))


@pytest.mark.parametrize("inertia", [INERTIA, None], ids=["told", "untold"])
def test_what_does_not_show_is_said_to_be_a_guess(inertia):
    frame, truth = plants(unlike=0.0)
    with pytest.warns(EstimateWarning, match="move as one"):
        model = StructuredA(inertia).fit(frame)
    assert ((model.state_matrix_ - truth).abs() <= 4 * model.standard_errors_).all(axis=None)
    assert model.modes_["frequency_se"].max() > 0.1
