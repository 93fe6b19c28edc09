"""Each of the paper's problems against an independent solver, or its optimality conditions."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LinearRegression, Ridge

from skpmu import MaxLikelihoodA
from skpmu.exceptions import EstimateWarning
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

DT = 0.02


@pytest.fixture(scope="module")
def states(swing):
    values = swing.sample(duration=60).to_numpy()
    return np.hstack([values[:, :2] - values[:, 2:3], values[:, 3:5] - values[:, 5:]])


def regression(states):
    """The paper's least squares in terms of A, and the scale of the penalties."""
    return states[:-1], np.diff(states, axis=0) / DT, states[:-1].var(axis=0).mean()


def euler(states, **parameters):
    return MaxLikelihoodA(discretization="euler", dt=DT, **parameters).fit(states)


def test_euler_step_is_ordinary_least_squares(states):
    X, Y, _ = regression(states)
    np.testing.assert_allclose(euler(states).state_matrix_, LinearRegression().fit(X, Y).coef_)


def test_known_zeros_are_a_regression_on_the_other_columns(states):
    X, Y, _ = regression(states)
    zeros = np.random.default_rng(0).random((4, 4)) < 0.3
    matrix = euler(states, constrained=True, known_zeros=zeros).state_matrix_.to_numpy()
    zeros[2, 3] = zeros[3, 2] = True
    assert not matrix[zeros].any()
    for row, free in enumerate(~zeros):
        expected = LinearRegression().fit(X[:, free], Y[:, row]).coef_
        np.testing.assert_allclose(matrix[row, free], expected)


def test_thresholding_changes_nothing_else(states):
    expected = euler(states).state_matrix_.to_numpy().copy()
    expected[2, 3] = expected[3, 2] = 0
    np.testing.assert_allclose(euler(states, threshold=True).state_matrix_, expected, atol=1e-10)


def test_prior_is_a_ridge_about_it(states):
    X, Y, c = regression(states)
    prior = np.arange(16.0).reshape(4, 4) / 20 - 3 * np.eye(4)
    expected = prior + Ridge(alpha=0.02 * c * len(X)).fit(X, Y - X @ prior.T).coef_
    np.testing.assert_allclose(
        euler(states, prior=prior, prior_weight=0.02).state_matrix_, expected
    )


def test_lasso_agrees_with_coordinate_descent(states):
    X, Y, c = regression(states)
    expected = Lasso(alpha=0.02 * c, tol=1e-13, max_iter=10**5).fit(X, Y).coef_
    matrix = euler(states, l1=0.02).state_matrix_.to_numpy()
    assert (expected == 0).any()
    np.testing.assert_array_equal(matrix == 0, expected == 0)
    np.testing.assert_allclose(matrix, expected, atol=1e-5)


def test_sparse_plus_low_rank_meets_its_optimality_conditions(states):
    X, Y, c = regression(states)
    X, Y, l1, nuclear = X - X.mean(axis=0), Y - Y.mean(axis=0), 0.02, 0.028
    model = euler(states, l1=l1, nuclear=nuclear)
    S, L = model.state_matrix_.to_numpy(), model.low_rank_.to_numpy()
    assert S.any()
    assert 0 < np.linalg.matrix_rank(L, tol=1e-8) < 4
    descent = (Y - X @ (S + L).T).T @ X / (len(X) * c)
    # It lies in both dual-norm balls, and is aligned with each part.
    assert np.abs(descent).max() < l1 * (1 + 1e-5)
    assert np.linalg.norm(descent, 2) < nuclear * (1 + 1e-5)
    assert np.vdot(descent, S) == pytest.approx(l1 * np.abs(S).sum(), rel=1e-5)
    assert np.vdot(descent, L) == pytest.approx(nuclear * np.linalg.norm(L, "nuc"), rel=1e-5)


def test_a_penalty_means_the_same_at_any_length_and_noise_level(states):
    once, twice = euler(states, l1=0.02), euler([10 * states, 10 * states], l1=0.02)
    np.testing.assert_allclose(twice.state_matrix_, once.state_matrix_, atol=1e-5)


@pytest.mark.parametrize("options", [{"l1": 0.005}, {"l1": 0.005, "nuclear": 0.012}, {}])
def test_absolute_angles_keep_their_symmetry(swing_frame, options):
    zeros = np.zeros((6, 6), dtype=bool)
    zeros[0, 2] = True
    model = MaxLikelihoodA(known_zeros=zeros, **options).fit(swing_frame)
    apparent = model.state_matrix_ + model.low_rank_
    np.testing.assert_allclose(apparent.iloc[:, :3].sum(axis=1), 0, atol=1e-6)
    order = [2, 0, 1, 5, 3, 4]
    other = MaxLikelihoodA(known_zeros=zeros[np.ix_(order, order)], **options)
    other.fit(swing_frame.iloc[:, order])
    assert relative_error(other.state_matrix_, model.state_matrix_) < 1e-5


def test_euler_step_shifts_modes_left_and_the_logarithm_does_not(swing):
    frame = swing.sample(duration=4000)
    for discretization, shift in (("log", 0), ("euler", 1)):
        model = MaxLikelihoodA(constrained=True, discretization=discretization).fit(frame)
        fastest = model.modes_["eigenvalue"].iloc[-1]
        assert fastest.real == pytest.approx(-0.5 - shift * fastest.imag**2 * DT / 2, abs=0.05)


def test_noise_is_recovered(swing):
    frame = swing.sample(duration=1000)
    model = MaxLikelihoodA().fit(frame)
    assert relative_error(model.noise_covariance_, swing.noise_covariance) < 0.03
    power = model.power_fluctuations(frame.drop(frame.index[10]), swing.inertia)
    assert power.isna().any(axis=1).to_numpy().nonzero()[0].tolist() == [9, len(power) - 1]
    np.testing.assert_allclose(power.std() * np.sqrt(DT), swing.noise, rtol=0.03)


def test_error_bound_is_corollary_2_and_holds(swing, states):
    model = euler(states)
    X, Y, _ = regression(states)
    C = np.cov(X.T, ddof=0)
    noise = (Y - LinearRegression().fit(X, Y).predict(X)).var(axis=0).sum() * DT
    expected = np.sqrt(noise / (DT * len(X)) * np.trace(C) * (np.linalg.inv(C) ** 2).sum()) / 0.1
    assert model.error_bound(0.1) == pytest.approx(expected)
    model = MaxLikelihoodA().fit(swing.sample())
    assert np.linalg.norm(model.state_matrix_ - swing.state_matrix) < model.error_bound(0.5)


@pytest.mark.parametrize(
    "parameter",
    [{"l1": -1}, {"nuclear": 1.0}, {"discretization": "tustin"}, {"prior": np.eye(3)}],
)
def test_bad_parameters_are_named(swing_frame, parameter):
    with pytest.raises(ValueError, match=next(iter(parameter))):
        MaxLikelihoodA(**parameter).fit(swing_frame)


def test_a_penalty_that_erases_the_matrix_warns(swing_frame):
    with pytest.warns(EstimateWarning, match="raise nuclear"):
        MaxLikelihoodA(l1=0.01, nuclear=0.005).fit(swing_frame)


@pytest.mark.parametrize("reference", ["coi", "G2"])
def test_the_constraint_holds_for_the_machines_own_speeds(uneven_swing, reference):
    inertia, frame = uneven_swing.inertia, uneven_swing.sample(2000)
    head = CenterOfInertia(inertia) if reference == "coi" else ReferenceMachine(reference)
    frame = head.set_params(keep_speed=True).fit_transform(frame)
    truth = change_reference(uneven_swing.state_matrix, reference, inertia, keep_speed=True)
    found = MaxLikelihoodA(constrained=True).fit(frame).state_matrix_
    assert relative_error(found, truth) < 0.03
    # Machine 1's own speed is the sum of two columns, and only that brakes it.
    braking = (found.iloc[2] + found.iloc[4]).to_numpy()[2:]
    np.testing.assert_allclose(braking, [braking[0], 0, braking[0]], atol=1e-12)
