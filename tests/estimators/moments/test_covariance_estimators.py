import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import skpmu
from skpmu import DampingEstimator, LyapunovJacobian
from skpmu.exceptions import EstimateWarning
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia


def with_exact_covariance(system):
    """Rows whose sample covariance is the solution of the Lyapunov equation.

    They are in no order of time, so they are all sensor noise to a fit that is not plain.
    """
    A = change_reference(system.state_matrix, "G3", keep_speed=True)
    to_relative = np.array([[1, 0, -1], [0, 1, -1], [0, 0, 1]])
    intensity = to_relative @ system.noise_covariance[3:, 3:] @ to_relative.T
    C = scipy.linalg.solve_continuous_lyapunov(A, -scipy.linalg.block_diag(0, 0, intensity))
    white = np.random.default_rng(0).standard_normal((100, 5))
    white = np.linalg.qr(white - white.mean(axis=0))[0] * 10
    rows = white @ np.linalg.cholesky(C).T
    referenced = pd.DataFrame(np.vstack([rows, rows[:1]]), np.arange(101) / 50, A.columns)
    z, w = referenced.iloc[:, :2].to_numpy(), referenced.iloc[:, 2:].to_numpy()
    common = np.linspace(0, 3, 101)[:, None]
    values = np.hstack([z + common, common, w @ np.linalg.inv(to_relative).T])
    return pd.DataFrame(values, referenced.index, system.columns), referenced, A


def test_the_exact_jacobian_is_exact(uneven_swing):
    absolute, referenced, reduced = with_exact_covariance(uneven_swing)
    model = LyapunovJacobian(uneven_swing.inertia, uneven_swing.damping, plain=True)
    np.testing.assert_allclose(model.fit(absolute).jacobian_, uneven_swing.jacobian)
    assert relative_error(model.fit(referenced).state_matrix_, reduced) < 1e-9


def test_equation_12_reproduces_the_published_estimate():
    # Wang and Turitsyn: their (24), from the sample covariances printed above it.
    C = scipy.linalg.block_diag(
        1e-4 * np.array([[0.106, -0.0483], [-0.0483, 0.359]]),
        1e-3 * np.array([[0.123, 0.008], [0.008, 0.514]]),
    )
    rows = np.linalg.cholesky(C).T * 2
    model = LyapunovJacobian([0.627, 0.3395], exact=False).fit(np.vstack([rows, -rows, rows[:1]]))
    np.testing.assert_allclose(model.jacobian_, [[7.806, 1.192], [2.642, 5.214]], rtol=0.01)


@pytest.mark.filterwarnings("ignore:noise= contradicts")  # the rows are in no order of time
def test_the_exact_damping_is_exact_and_equation_13_is_not(uneven_swing):
    frame = with_exact_covariance(uneven_swing)[0]
    M, noise = uneven_swing.inertia, uneven_swing.noise
    exact = DampingEstimator(M, noise, plain=True).fit(frame).damping_
    np.testing.assert_allclose(exact, uneven_swing.damping)
    simple = DampingEstimator(M, noise, exact=False, plain=True).fit(frame).damping_
    variances = frame.iloc[:-1, 3:].var(ddof=0).to_numpy()
    np.testing.assert_allclose(simple, noise**2 / (2 * M * variances))
    assert (abs(simple / uneven_swing.damping - 1) > 0.1).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [10, 50])
def test_a_wrong_noise_level_warns_and_names_the_right_one(uneven_swing, rate):
    M, noise, frame = uneven_swing.inertia, uneven_swing.noise, uneven_swing.sample(rate=rate)
    right = DampingEstimator(M, noise).fit(frame)
    assert (abs(right.damping_ - uneven_swing.damping) < 3 * right.damping_se_).all()
    with pytest.warns(
        EstimateWarning, match=r"0\.024 for 'G2', whose speed shows about 0\.01[012]"
    ):
        assert (DampingEstimator(M, noise * [1, 2, 1]).fit(frame).damping_ > 0).all()
    with pytest.warns(EstimateWarning) as caught:
        _ = DampingEstimator(M, 0.01).fit(frame).damping_
    assert "speeds of 'G1':" in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore:noise= contradicts")
def test_damping_needs_no_more_than_the_reference_speed(uneven_swing):
    model = DampingEstimator(uneven_swing.inertia, uneven_swing.noise, plain=True)
    model.fit(with_exact_covariance(uneven_swing)[1])
    np.testing.assert_allclose(model.damping_, uneven_swing.damping)


def test_dropping_the_common_speed_warns_when_it_matters(uneven_swing):
    referenced = with_exact_covariance(uneven_swing)[1].drop(columns="omega_G3")
    with pytest.warns(EstimateWarning, match="keep_speed"):
        LyapunovJacobian(uneven_swing.inertia, uneven_swing.damping).fit(referenced)
    with pytest.raises(ValueError, match="absolute speeds"):
        DampingEstimator(uneven_swing.inertia, uneven_swing.noise).fit(referenced)


@pytest.mark.parametrize("keep_speed", [None, True])
def test_without_damping_the_data_supply_it(uneven_swing, keep_speed):
    M, frame = uneven_swing.inertia, uneven_swing.sample(duration=600)
    if keep_speed:
        frame = CenterOfInertia(M, keep_speed=True).fit_transform(frame)
    told = LyapunovJacobian(M, uneven_swing.damping).fit(frame).jacobian_
    assert relative_error(LyapunovJacobian(M).fit(frame).jacobian_, told) < 0.01
    assert relative_error(LyapunovJacobian(M, exact=False).fit(frame).jacobian_, told) > 0.02


def test_falling_back_on_equation_12_warns(swing, swing_frame):
    with pytest.warns(EstimateWarning, match="dt="):
        LyapunovJacobian(swing.inertia).fit(swing_frame.reset_index(drop=True))


@pytest.mark.parametrize("name", ["LyapunovJacobian", "RegressionTheoremA", "MaxLikelihoodA"])
@pytest.mark.parametrize("referenced", [False, True])
def test_the_common_rotation_of_a_bare_array_is_no_mode(swing, swing_frame, name, referenced):
    frame = CenterOfInertia(swing.inertia).fit_transform(swing_frame) if referenced else swing_frame
    n = frame.shape[1] // 2
    known = [swing.inertia.to_numpy()[:n], swing.damping.to_numpy()[:n]] * ("Lyapunov" in name)
    model = getattr(skpmu, name)(*known, dt=0.02).fit(frame.to_numpy())
    assert len(model.modes_) == (2 if referenced else 3)
    assert model.critical_mode_.eigenvalue.real == pytest.approx(-0.5, abs=0.15)
