import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skpmu import DampingEstimator, HybridA, LyapunovJacobian, RegressionTheoremA, RingdownEstimator
from skpmu.datasets import make_detailed, make_wscc9
from skpmu.frame import change_reference
from skpmu.model_selection import track
from skpmu.plotting import (
    EigenvalueDisplay,
    ErrorDisplay,
    MatrixDifferenceDisplay,
    ModeShapeDisplay,
    SpectrumDisplay,
    TrackingDisplay,
)
from skpmu.preprocessing import CenterOfInertia

# Mathtext would fail on the first, and a legend would drop the second.
AWKWARD = [r"$\oops$", "_hidden"]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def data():
    return make_wscc9(duration=200, rate=10, engine="linear", random_state=0)


@pytest.fixture(scope="module")
def pipeline(data):
    return make_pipeline(CenterOfInertia(data.inertia), RegressionTheoremA()).fit(data.frame)


def drawn_texts(display):
    display.figure_.draw_without_rendering()
    return [text.get_text().replace(r"\$", "$") for text in display.figure_.findobj(Text)]


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_eigenvalue_bars_are_95_per_cent_intervals(ax):
    modes = pd.DataFrame({"eigenvalue": [-3 + 4j], "frequency_se": 0.01, "damping_se": 0.02})
    display = EigenvalueDisplay(modes, truth=[-1 + 2j, -1 - 2j]).plot(ax)
    truth, estimate = ax.containers
    across, upright = (bars.get_segments()[0] for bars in estimate[2])
    np.testing.assert_allclose(across[:, 0], [-3.196, -2.804], atol=1e-4)
    np.testing.assert_allclose(upright[:, 1] - 2 / np.pi, [-0.0196, 0.0196], atol=1e-5)
    np.testing.assert_allclose(truth[0].get_xydata(), [[-1, 1 / np.pi]])
    assert (display.ax_, display.figure_) == (ax, ax.figure)


def test_damping_lines_have_their_ratio_and_are_drawn_once(ax, pipeline, data):
    EigenvalueDisplay.from_estimator(pipeline, truth=data.grid, name="first", ax=ax)
    display = EigenvalueDisplay(data.modes, name="second").plot(ax, damping_ratios=[0.6])
    (line,) = [line for line in ax.lines if line.get_linestyle() == "--"]
    real, hertz = line.get_xydata()[-1]
    assert -real / np.hypot(real, 2 * np.pi * hertz) == pytest.approx(0.6)
    assert legend_of(display) == ["truth", "first", "second"]


def test_shapes_are_relative_to_the_largest_and_name_ten(ax):
    shape = pd.Series([1j, -2j, *np.full(48, 0.1)], [f"G{k}" for k in range(50)])
    labels = legend_of(ModeShapeDisplay(shape).plot(ax))
    assert labels[0] == "G1: 1.00 at 0°"
    assert labels[1].replace("-", "") == "G0: 0.50 at 180°"
    assert labels[10:] == ["40 smaller"]


def test_the_default_shape_is_that_of_the_least_damped_mode(ax, pipeline):
    modes = pipeline[-1].modes_
    frequency = modes.loc[modes["damping_ratio"].idxmin(), "frequency_hz"]
    assert ModeShapeDisplay.from_estimator(pipeline, ax=ax).title.startswith(f"{frequency:.2f} Hz")


def test_a_model_is_brought_to_the_coordinates_of_the_estimate(ax, pipeline, data):
    expected = pipeline[-1].state_matrix_ - change_reference(data.state_matrix, "coi", data.inertia)
    for truth, inertia in [(data.grid, None), (data.state_matrix, data.inertia)]:
        display = MatrixDifferenceDisplay.from_estimator(pipeline, truth, inertia=inertia, ax=ax)
        np.testing.assert_allclose(display.image_.get_array(), expected, atol=1e-3)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(expected.columns)
    with pytest.raises(ValueError, match="different coordinates"):
        MatrixDifferenceDisplay.from_matrices(pipeline[-1].state_matrix_, data.state_matrix)


def test_a_jacobian_is_drawn_where_there_is_no_state_matrix(ax, data):
    model = LyapunovJacobian(data.inertia).fit(data.frame)
    display = MatrixDifferenceDisplay.from_estimator(model, data.grid, ax=ax)
    assert display.error < 0.3
    assert "estimate − model (p.u./rad)" in drawn_texts(display)


def test_spectra_have_the_density_of_white_noise_despite_gaps_and_wraps(ax, pipeline, data):
    rng, time = np.random.default_rng(0), np.arange(20_000) / 10
    speed = rng.normal(0, 2, len(time))
    angle = np.angle(np.exp(1j * np.cumsum(1 + speed / 10) / 10))
    frame = pd.DataFrame({"omega_A": speed, "va_A": angle}, time).drop(time[5000:5600])
    display = SpectrumDisplay.from_estimator(pipeline[-1], frame, channels=list(frame), ax=ax)
    # A variance spreads evenly up to 5 Hz.
    np.testing.assert_allclose(display.spectra.loc[0.5:4.5].mean(), [0.8, 0.008], rtol=0.05)
    marked = sorted(line.get_xdata()[0] for line in ax.lines[2:])
    np.testing.assert_allclose(marked, pipeline[-1].modes_["frequency_hz"])


def test_a_pipeline_s_spectrum_is_that_of_what_its_estimator_sees(ax, pipeline, data):
    display = SpectrumDisplay.from_estimator(pipeline, data.frame, ax=ax)
    assert list(display.spectra) == ["omega_G1@coi", "omega_G2@coi"]
    assert "(rad/s)²/Hz" in ax.get_ylabel()


@pytest.mark.parametrize("origin", [None, pd.Timedelta(0), pd.Timestamp("2024-01-01", tz="CET")])
def test_alarms_are_shaded_on_any_clock(ax, origin):
    times = pd.Index([0.0, 10.0, 20.0, 40.0])
    times = times if origin is None else origin + pd.to_timedelta(times, unit="s")
    alarm = {"onset": times[1], "time": times[2], "cleared": None, "from_bus": 5, "to_bus": 7}
    display = TrackingDisplay(pd.Series(1.0, times), alarms=pd.DataFrame([alarm])).plot(ax)
    curve, raised = (line.get_xydata()[:, 0] for line in ax.lines)
    (shade,) = ax.patches
    ends = [shade.get_x(), raised[0], shade.get_x() + shade.get_width()]
    np.testing.assert_allclose(ends, curve[1:], rtol=1e-12)
    assert "line 5-7" in drawn_texts(display)


@pytest.mark.parametrize("origin", [None, pd.Timestamp("2026-03-01 12:00", tz="Europe/Oslo")])
def test_events_and_the_threshold_are_marked(origin):
    times = pd.Index([0.0, 10.0, 20.0])
    times = times if origin is None else origin + pd.to_timedelta(times, unit="s")
    table = pd.DataFrame(
        {"time": times[1:], "kind": ["line", "load"], "from_bus": [5, None], "to_bus": [7, None]}
    ).assign(circuit=[2, None], bus=[None, 4])
    cases = [
        (times[1:], set()),
        (dict(zip(times[1:], AWKWARD, strict=True)), set(AWKWARD)),
        (table, {"line 5-7-2", "load at bus 4"}),
    ]
    for events, labels in cases:
        display = TrackingDisplay(pd.Series(1.0, times), events=events, threshold=5)
        curve, level, *marks = display.plot(Figure().subplots()).ax_.lines
        assert list(level.get_ydata()) == [5, 5] and display.ax_.get_ylim()[1] > 5
        drawn = [mark.get_xydata()[0, 0] for mark in marks]
        np.testing.assert_allclose(drawn, curve.get_xydata()[1:, 0], rtol=1e-12)
        assert {"threshold, 5", "event", *labels} <= set(drawn_texts(display))


def test_a_hybrid_fit_is_drawn():
    data = make_detailed("wscc9", duration=120, random_state=0)
    model = HybridA(data.grid).fit(data.frame)
    slowest = data.swing_modes["frequency_hz"].min()
    shape = ModeShapeDisplay.from_estimator(model, ax=Figure().subplots())
    assert float(shape.title.split()[0]) == pytest.approx(slowest, rel=0.03)
    assert (shape.shape["omega_G1"] / shape.shape["omega_G2"]).real < 0
    spectrum = SpectrumDisplay.from_estimator(model, data.frame, ax=Figure().subplots())
    assert spectrum.spectra["va_G2"].loc[1:2].idxmax() == pytest.approx(slowest, abs=0.15)
    modes = EigenvalueDisplay.from_estimator(model, truth=data.swing_modes, ax=Figure().subplots())
    assert {"truth", "estimate"} <= set(drawn_texts(modes))


@pytest.mark.parametrize("clock", ["seconds", "datetimes", "none"])
def test_a_ringdown_is_drawn_from_the_seconds_that_were_fitted(ax, clock):
    time = np.arange(3600) / 30
    since = np.clip(time - 100, 0, None)
    swing = np.exp(-0.3 * since) * np.sin(2 * np.pi * 0.7 * since)
    earlier = 0.05 * np.sin(2 * np.pi * 1.5 * time) * np.clip(1 - time / 90, 0, 1)
    values = (swing + earlier)[:, None] * [1, -0.5]
    X = values + np.random.default_rng(0).normal(0, 0.002, values.shape)
    if clock != "none":
        stamps = pd.Timestamp("2026-03-01") + pd.to_timedelta(time, unit="s")
        X = pd.DataFrame(X, time if clock == "seconds" else stamps, ["freq_A", "freq_B"])
    model = RingdownEstimator(dt=1 / 30).fit(X)
    first = SpectrumDisplay.from_estimator(model, X, ax=ax).spectra.iloc[:, 0]
    assert first.loc[0.3:].idxmax() == pytest.approx(0.7, abs=0.02)
    assert first.loc[1.4:1.6].max() < 0.01 * first.loc[0.3:].max()
    shape = ModeShapeDisplay.from_estimator(model, ax=Figure().subplots()).shape
    assert shape.iloc[1] / shape.iloc[0] == pytest.approx(-0.5, abs=0.02)
    assert EigenvalueDisplay.from_estimator(model, ax=Figure().subplots()).ax_.containers
    with pytest.raises(ValueError, match="does not hold the ringdown"):
        SpectrumDisplay.from_estimator(model, getattr(X, "iloc", X)[:900], ax=ax)


def test_each_tracked_quantity_is_drawn(ax, data):
    result = track(RegressionTheoremA(), data.frame, window=100, step=50)

    def values(quantity):
        return TrackingDisplay.from_track(result, quantity=quantity, model=data.grid, ax=ax).values

    last = RegressionTheoremA().fit(data.frame.iloc[-1000:]).modes_
    np.testing.assert_allclose(values(None), 100 * result.distance_to(data.grid))
    assert values("frequency").iloc[-1] == pytest.approx(last["frequency_hz"].max())
    assert values("damping_ratio").iloc[-1] == pytest.approx(100 * last["damping_ratio"].min())
    assert values("critical_eigenvalue").iloc[-1] == pytest.approx(max(np.real(last["eigenvalue"])))
    estimator = DampingEstimator(data.inertia, data.noise)
    options = {"window": 100, "step": 50, "quantity": "damping", "ax": ax}
    display = TrackingDisplay.from_estimator(estimator, data.frame, **options)
    assert legend_of(display) == ["G1", "G2", "G3"]
    with pytest.raises(ValueError, match="has no tau_"):
        values("tau")


@pytest.fixture
def results():
    levels = [AWKWARD, ["small", "large"], ["clean"], [50.0, 200.0], [0, 1, 2]]
    names = ["estimator", "system", "condition", "window", "seed"]
    table = pd.MultiIndex.from_product(levels, names=names).to_frame(index=False)
    return table.assign(matrix_error=(1 + table["seed"] ** 2) / table["window"], failure=None)


def test_a_share_of_modes_is_drawn_down_to_zero(results):
    display = ErrorDisplay.from_results(results.assign(modes_found=0.0), metric="modes_found")
    plt.close(display.figure_)
    assert display.ax_.get_yscale() == "linear" and display.ax_.get_ylim()[0] < 0
    assert not display.ax_.lines[0].get_ydata().any()


def test_errors_are_medians_in_a_panel_for_each_system(results):
    results.loc[len(results) - 1, ["matrix_error", "failure"]] = np.nan, "too short"
    display = ErrorDisplay.from_results(results)
    plt.close(display.figure_)
    assert display.axes_.shape == (1, 2)
    np.testing.assert_allclose(display.ax_.lines[0].get_xydata(), [[50, 4], [200, 1]])
    assert {*AWKWARD, "1 of 12 fits failed", "window (s)"} <= set(drawn_texts(display))


@pytest.mark.parametrize(
    "display",
    [
        SpectrumDisplay(pd.DataFrame(1.0, [1.0, 2.0], AWKWARD)),
        TrackingDisplay(pd.DataFrame(1.0, [1.0, 2.0], AWKWARD)),
        ModeShapeDisplay(pd.Series(1.0, AWKWARD)),
        MatrixDifferenceDisplay(pd.DataFrame(1.0, AWKWARD, AWKWARD)),
    ],
    ids=type,
)
def test_names_stay_text(ax, display):
    texts = drawn_texts(display.plot(ax))
    assert all(any(text.startswith(name) for text in texts) for name in AWKWARD)


def test_mistakes_are_named(ax, pipeline, data, results):
    with pytest.raises(NotFittedError):
        EigenvalueDisplay.from_estimator(RegressionTheoremA())
    with pytest.raises(ValueError, match="has no modes_"):
        EigenvalueDisplay.from_estimator(LyapunovJacobian(data.inertia).fit(data.frame))
    with pytest.raises(ValueError, match="mode=9"):
        ModeShapeDisplay.from_estimator(pipeline, mode=9)
    with pytest.raises(ValueError, match="'omega_G9'"):
        SpectrumDisplay.from_estimator(pipeline, data.frame, channels=["omega_G9"])
    with pytest.raises(ValueError, match="needs model="):
        TrackingDisplay.from_estimator(pipeline, data.frame, window=9, step=9, quantity="distance")
    with pytest.raises(ValueError, match="need 2"):
        ErrorDisplay(results).plot(ax)


def test_a_forced_oscillation_is_not_drawn_as_a_mode_without_damping():
    class Fixed:
        def fit(self, X):
            self.modes_ = pd.DataFrame({"eigenvalue": [-0.4 + 4j, 6j]}).assign(
                frequency_hz=[0.6, 1.0], damping_ratio=[0.1, 0], sustained=[False, True]
            )

    frame = pd.DataFrame({"x": 0.0}, np.arange(20.0))
    result = track(Fixed(), frame, window=10, step=10)
    assert TrackingDisplay.from_track(result, quantity="damping_ratio").values.tolist() == [10, 10]
    assert result.critical_eigenvalue.tolist() == [-0.4 + 4j] * 2


def test_modes_that_are_tracked_with_their_shapes_each_get_a_curve(swing):
    kept = ["modes_", "mode_shapes_"]
    result = track(RegressionTheoremA(), swing.sample(600), window=200, step=100, attributes=kept)
    curves = TrackingDisplay.from_track(result, quantity="frequency").values
    poles = np.linalg.eigvals(swing.state_matrix)
    true = np.sort(poles.imag[poles.imag > 0]) / (2 * np.pi)
    np.testing.assert_allclose(curves, np.tile(true, (5, 1)), rtol=0.05)
    assert TrackingDisplay.from_track(result, quantity="damping_ratio").values.shape == (5, 2)
