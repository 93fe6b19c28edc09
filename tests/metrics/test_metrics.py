import numpy as np
import pytest

from skpmu.frame import change_reference
from skpmu.metrics import match_modes, mode_error, relative_error


def test_published_error_of_the_stale_jacobian():
    # Wang, Bialek and Turitsyn, (30) against (31).
    stale, true = [[7.338, 1.447], [2.831, 4.527]], [[5.870, 1.770], [4.001, 4.291]]
    assert relative_error(stale, true) == pytest.approx(0.2262, abs=1e-4)


def test_entries_are_matched_by_label_also_in_a_sub_matrix(swing):
    A = swing.state_matrix
    assert relative_error(A.iloc[::-1, ::-1], A) == 0
    assert relative_error(1.1 * A.iloc[[0, 1, 3, 4], [0, 1, 3, 4]], A) == pytest.approx(0.1)


def test_different_coordinates_are_refused(swing):
    A = swing.state_matrix
    coi, machine = change_reference(A, "coi", swing.inertia), change_reference(A, "G3")
    pairs = [(coi, machine), (A, coi), (coi.iloc[[0, 2], [0, 2]], coi), (coi.to_numpy(), A)]
    for estimate, truth in pairs:
        with pytest.raises(ValueError, match="different coordinates"):
            relative_error(estimate, truth)


def test_modes_are_paired_one_to_one():
    table = match_modes([-1.0, -0.5 + 5.1j], [5j, -5j, 6j])
    assert table["match"].isna().tolist() == [False, True]
    assert table["frequency_error"].iloc[0] == pytest.approx(0.02)
    assert table["damping_error"].iloc[0] == pytest.approx(0.5 / np.hypot(0.5, 5.1))
    assert mode_error([], [5j]) == 1
