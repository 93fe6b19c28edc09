"""StructuredA on many machines, with few loads, and in the tools that read its standard errors."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from skpmu import RegressionTheoremA, StructuredA, _progress
from skpmu.datasets import make_ieee39, make_wscc9
from skpmu.metrics import relative_error
from skpmu.model_selection import diagnose, required_duration

pytestmark = pytest.mark.filterwarnings("error")

N = 24  # enough for conjugate gradients


def neighbours(wrong_share):
    """Machines tied mostly to those nearby, and 300 s of their motion at 30 frames/s."""
    rng = np.random.default_rng(0)
    places = np.sqrt(N) * rng.random((N, 2))
    ties = np.triu(6 * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.6) + 2e-3, 1)
    ties[(rng.random((N, N)) < wrong_share) & (ties < 2)] *= -0.5
    ties += ties.T
    inertia, zeros = np.exp(rng.uniform(-2.3, 0, N)), np.zeros((N, N))
    stiffness = (np.diag(ties.sum(axis=1)) - ties) / inertia[:, None]
    A = np.block([[zeros, np.eye(N)], [-stiffness, -np.eye(N)]])
    # Four kicks a frame stand in for white forcing.
    kicks = [expm(A * (at + 0.5) / 120)[:, N:] * 1e-3 / np.sqrt(inertia) for at in range(4)]
    states, step = rng.standard_normal((9300, 4 * N)) @ np.hstack(kicks).T, expm(A / 30).T
    for at in range(1, len(states)):
        states[at] += states[at - 1] @ step
    columns = [f"{q}_G{at + 1}" for q in ("delta", "omega") for at in range(N)]
    return pd.DataFrame(states[300:], np.arange(9000) / 30, columns), A, inertia


@pytest.mark.parametrize(("wrong_share", "told"), [(0, True), (0, False), (0.2, True)])
def test_many_machines_are_found_and_covered(wrong_share, told):
    frame, A, inertia = neighbours(wrong_share)
    model = StructuredA(inertia if told else None).fit(frame)
    found = model.state_matrix_.to_numpy()
    one_lag = relative_error(RegressionTheoremA(plain=True).fit(frame).state_matrix_.to_numpy(), A)
    assert relative_error(found, A) < 0.6 * one_lag  # symmetry alone would give 0.7
    true, found, errors = (x[N:, :N] for x in (A, found, model.standard_errors_.to_numpy()))
    covered, large = np.abs(found - true) < 1.96 * errors, np.abs(true) > 1
    assert 0.9 <= covered[large].mean() <= 0.99
    assert covered[~large].mean() >= 0.9
    if wrong_share:
        wrong = (true < -3 * errors) & ~np.eye(N, dtype=bool)
        assert wrong.sum() >= 6
        assert (found[wrong] < 0).all()
        assert (np.abs(found - true) < 3 * errors)[wrong].all()


def test_a_wrong_inertia_does_not_spoil_the_matrix():
    data = make_ieee39(duration=200, engine="linear", random_state=0)
    wrong = data.inertia * np.where(data.inertia.index == "G3", 5, 1)
    right, misled = (
        relative_error(StructuredA(M).fit(data.frame).state_matrix_, data.state_matrix)
        for M in (data.inertia, wrong)
    )
    assert misled < 1.25 * right


@pytest.mark.parametrize("correlation_time", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(2))
def test_exact_sensors_and_few_loads_draw_no_objection(seed, correlation_time):
    noise = {f"G{at}": 0.05 * (at % 2) for at in range(1, 11)}
    frame = make_ieee39(
        duration=300, noise=noise, correlation_time=correlation_time, random_state=seed
    ).frame
    assert diagnose(StructuredA().fit(frame), frame).ok
    assert diagnose(RegressionTheoremA(plain=True).fit(frame), frame).ok == (not correlation_time)


def test_required_duration_gives_the_accuracy_asked_for():
    options = {"engine": "linear", "rate": 25, "sensor_noise": 1e-3, "correlation_time": 1.0}
    pilot = StructuredA().fit(make_wscc9(duration=300, random_state=0, **options).frame)
    seconds = required_duration(pilot, damping_se=0.005)
    longer = StructuredA().fit(make_wscc9(duration=round(seconds), random_state=1, **options).frame)
    assert seconds > 900
    assert longer.modes_["damping_se"].max() == pytest.approx(0.005, rel=0.15)
    assert required_duration(pilot, matrix_error=0.01) == pytest.approx(
        required_duration(longer, matrix_error=0.01), rel=0.35
    )
    with pytest.raises(ValueError, match="Leave out reference="):
        required_duration(pilot, matrix_error=0.01, reference="G1")


def test_a_long_fit_shows_progress_on_a_terminal_only(swing_frame, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_PATIENCE_SECONDS", 0.0)
    StructuredA().fit(swing_frame)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    StructuredA().fit(swing_frame)
    assert "Prior on the couplings" in capsys.readouterr().err
