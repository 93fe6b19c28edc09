import numpy as np
import pandas as pd
import pytest

from skpmu import ModalAnalysis


@pytest.fixture
def two_machines():
    """Inertias 1 and 3, a tie of stiffness 12 and D/M = 1: s² + s + 16 = 0 and s = -1."""
    names = ["delta_A", "delta_B", "omega_A", "omega_B"]
    rows = [[0, 0, 1, 0], [0, 0, 0, 1], [-12, 12, -1, 0], [4, -4, 0, -1]]
    return pd.DataFrame(rows, names, names, dtype=float)


def test_modes_shapes_and_participation_have_their_closed_forms(two_machines):
    analysis = ModalAnalysis(two_machines)
    np.testing.assert_allclose(analysis.modes["frequency_hz"], [0, np.sqrt(15.75) / (2 * np.pi)])
    np.testing.assert_allclose(analysis.modes["damping_ratio"], [1, 0.125])
    np.testing.assert_allclose(analysis.mode_shapes, [[1, 1], [1, -1 / 3]])
    np.testing.assert_allclose(analysis.participation_factors[1], np.array([3, 1, 3, 1]) / 8)


def test_critical_mode_is_rightmost_and_has_both_eigenvectors(two_machines):
    mode = ModalAnalysis(two_machines.iloc[[3, 0, 2, 1]]).critical_mode
    assert mode.eigenvalue == pytest.approx(-0.5 + 1j * np.sqrt(15.75))
    np.testing.assert_allclose(two_machines @ mode.right, mode.eigenvalue * mode.right)
    np.testing.assert_allclose(mode.left @ two_machines, mode.eigenvalue * mode.left)
    assert mode.left @ mode.right == pytest.approx(1)


def test_a_sub_matrix_keeps_all_its_eigenvalues(two_machines):
    own = ["delta_A", "omega_A"]
    assert len(ModalAnalysis(two_machines.loc[own, own]).modes) == 1
