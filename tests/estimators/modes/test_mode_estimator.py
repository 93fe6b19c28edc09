import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skpmu import ModeEstimator
from skpmu.datasets import make_ambient
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.grid import load_grid
from skpmu.io import read_pmu
from skpmu.metrics import match_modes
from skpmu.preprocessing import Decimate

RATE = 30
GRID = load_grid("wscc9_paper")
GRID = GRID.with_damping(0.4 * GRID.inertia)
USES_HISTORY = "The channels are no full state, so a prediction depends on the rows before it."


def simulate(grid=GRID, seed=0, **options):
    options = {"rate": RATE, "sensor_noise": 1e-4} | options
    return make_ambient(grid, engine="linear", random_state=seed, **options)


@pytest.fixture(scope="module")
def data():
    return simulate()


@pytest.fixture(scope="module")
def model(data):
    return ModeEstimator().fit(data.frame)


def assert_finds(modes, truth, tolerance=0.02):
    """The natural modes are the true ones, and no others."""
    natural = modes[~modes["sustained"]]
    table = match_modes(natural, truth)
    assert len(natural) == len(table)
    assert table[["frequency_error", "damping_error"]].abs().to_numpy().max() < tolerance


def nearest(modes, hertz):
    return modes.loc[(modes["frequency_hz"] - hertz).abs().idxmin()]


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [ModeEstimator(dt=0.1)],
    expected_failed_checks=lambda _: {
        "check_methods_sample_order_invariance": USES_HISTORY,
        "check_methods_subset_invariance": USES_HISTORY,
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.EstimateWarning")
def test_feature_names():
    check_dataframe_column_names_consistency("ModeEstimator", ModeEstimator(dt=0.1))


def test_tables_go_together(data, model):
    modes = model.modes_
    assert_finds(modes, data.modes)
    assert list(modes) == [
        *("frequency_hz", "damping_ratio", "eigenvalue"),
        *("frequency_se", "damping_se", "sustained"),
    ]
    assert modes["frequency_hz"].is_monotonic_increasing
    for table in (model.mode_shapes_, model.mode_amplitudes_, model.relative_amplitudes_):
        assert table.index.equals(data.frame.columns)
        assert table.columns.equals(modes.index)


def test_shapes_and_amplitudes_are_the_true_ones(data, model):
    values, vectors = np.linalg.eig(data.state_matrix.loc[data.frame.columns, data.frame.columns])
    coordinates = np.linalg.solve(vectors, data.frame.to_numpy().T)
    for mode, eigenvalue in model.modes_["eigenvalue"].items():
        at = np.argmin(np.abs(values - eigenvalue))
        shape = model.mode_shapes_[mode].to_numpy()
        np.testing.assert_allclose(
            shape, vectors[:, at] / vectors[abs(shape).argmax(), at], atol=0.1
        )
        true = np.std(2 * (vectors[:, [at]] * coordinates[at]).real, axis=1)
        np.testing.assert_allclose(model.mode_amplitudes_[mode], true, atol=0.15 * true.max())
    relative = model.relative_amplitudes_
    np.testing.assert_allclose(relative.loc["omega_G1"], relative.loc["delta_G1"], rtol=0.05)


def reported_frequency(frame):
    speeds = frame.filter(like="omega_")
    late = {f"freq_{at}": speeds[name].shift(1 + at) for at, name in enumerate(speeds)}
    return (60 + pd.DataFrame(late) / (2 * np.pi)).round(3)


def wrapped(frame):
    turning = frame.filter(like="delta_").add(0.3 * frame.index, axis=0)
    return (turning + np.pi) % (2 * np.pi) - np.pi


VIEWS = {
    "angles alone": lambda frame: frame.filter(like="delta_"),
    "wrapped angles": wrapped,
    "wrapped degrees of unknown name": lambda frame: np.degrees(wrapped(frame)).add_prefix("x"),
    # G2 alone takes a fair part in both modes.
    "one machine": lambda frame: frame.filter(like="G2"),
    "one channel": lambda frame: frame[["omega_G2"]],
    "rounded and late frequency": reported_frequency,
    "ten frames a second": lambda frame: frame.iloc[::3],
    "a tenth of the stamps lost": lambda frame: frame.sample(frac=0.9, random_state=0).sort_index(),
    "behind an anti-alias filter": lambda frame: Decimate(5).fit_transform(frame),
    "an outage": lambda frame: frame.drop(frame.loc[200:280].index),
    "pieces": lambda frame: [frame.iloc[300 * at : 300 * at + 300] + at for at in range(60)][::-1],
}


@pytest.mark.parametrize("view", VIEWS)
def test_any_channels_and_gaps(data, view):
    assert_finds(ModeEstimator().fit(VIEWS[view](data.frame)).modes_, data.modes, 0.03)


@pytest.mark.parametrize(
    "options", [{"sensor_noise": 1e-3}, {"correlation_time": 1.0}, {"noise_at": "loads"}]
)
def test_close_modes_under_realistic_noise(options):
    data = simulate("ieee39_paper", rate=10, **options)
    assert_finds(ModeEstimator().fit(data.frame).modes_, data.modes, 0.04)


def test_intervals_cover():
    scores = []
    for seed in range(40):
        data = simulate(seed=seed, rate=10, duration=200, sensor_noise=1e-3, correlation_time=0.5)
        modes = ModeEstimator().fit(data.frame).modes_
        table = match_modes(modes, data.modes).join(modes.filter(like="_se"), on="match")
        errors = [table["frequency_error"] * table["frequency_hz"], table["damping_error"]]
        scores.append(np.transpose(errors) / table[["frequency_se", "damping_se"]].to_numpy())
    assert 0.90 <= np.mean(np.abs(scores) < 1.96) <= 0.98


CHANGES = {
    "offset and ramp": lambda frame: frame + np.outer(3 + 0.2 * frame.index, [1, 1, 1, 0, 0, 0]),
    "column order": lambda frame: frame.iloc[:, ::-1],
    "units": lambda frame: frame * [1e5, 1, 1e-3, 57.3, 1, 1],
    "datetimes": lambda frame: frame.set_axis(pd.to_datetime(frame.index, unit="s")),
    "useless channels": lambda frame: frame.assign(
        again=frame["omega_G1"], vm_dead=345.0, im_empty=np.nan, va_ramp=0.1 * frame.index
    ),
}


@pytest.mark.filterwarnings("error", "ignore:'vm_dead' stood frozen")
@pytest.mark.parametrize("change", CHANGES)
def test_what_leaves_the_modes_alone(data, model, change):
    frame = CHANGES[change](data.frame)
    before = frame.copy()
    changed = ModeEstimator().fit(frame)
    tolerance = 1e-4 if change == "useless channels" else 1e-7
    np.testing.assert_allclose(changed.modes_["eigenvalue"], model.modes_["eigenvalue"], tolerance)
    assert np.isfinite(changed.relative_amplitudes_).all(axis=None)
    pd.testing.assert_frame_equal(frame, before)


def test_array_and_window(data, model):
    from_array = ModeEstimator(dt=1 / RATE).fit(data.frame.to_numpy())
    pd.testing.assert_frame_equal(from_array.modes_, model.modes_)
    latest = ModeEstimator().fit(data.frame.iloc[-200 * RATE :])
    pd.testing.assert_frame_equal(ModeEstimator(window=200).fit(data.frame).modes_, latest.modes_)


def test_frequency_range(data):
    modes = ModeEstimator(frequency_range=(0.6, 2)).fit(data.frame).modes_
    assert_finds(modes, data.modes.query("frequency_hz > 0.6"))


def test_spikes_and_a_clock_glitch_are_left_out(data):
    frame = data.frame.copy()
    frame.iloc[500::700, 3] += 5.0
    frame.loc[300:304, "delta_G2"] += 0.08
    with pytest.warns(DataWarning, match="spikes"):
        assert_finds(ModeEstimator().fit(frame).modes_, data.modes)


def test_a_frozen_channel_does_not_double_the_modes(data):
    frame = data.frame.copy()
    frame.loc[200:400, "omega_G1"] = 0.0
    with pytest.warns(DataWarning):
        assert_finds(ModeEstimator().fit(frame).modes_, data.modes)


def test_channels_that_are_never_there_together(data):
    first, second = data.frame.iloc[:9000, [0, 3]], data.frame.iloc[9000:, [2, 5]]
    with pytest.warns(DataWarning, match="too many gaps"):
        assert not ModeEstimator().fit(pd.concat([first, second])).modes_.empty


def test_a_channel_with_dropouts_still_gets_a_shape(data, model):
    frame = data.frame.copy()
    frame.loc[frame.index % 10 < 4, "omega_G2"] = np.nan
    with pytest.warns(DataWarning, match="omega_G2"):
        gappy = ModeEstimator().fit(frame)
    assert_finds(gappy.modes_, data.modes)
    np.testing.assert_allclose(gappy.mode_shapes_, model.mode_shapes_, atol=0.15)


def test_hundreds_of_channels(data):
    rng = np.random.default_rng(0)
    frame = data.frame.loc[:300].iloc[::3]
    mixed = frame.to_numpy() @ rng.standard_normal((6, 250))
    mixed += 0.01 * rng.standard_normal(mixed.shape)
    assert_finds(ModeEstimator(dt=0.1).fit(mixed).modes_, data.modes, 0.03)


def forced(data, force):
    """The record plus the response to `force` at the first machine."""
    values, vectors = np.linalg.eig(data.full_state_matrix)
    gains = np.linalg.solve(vectors, data.input_matrix.to_numpy()[:, 0]) / RATE
    poles = np.exp(values / RATE)
    modal = [lfilter([0, gain], [1, -pole], force) for gain, pole in zip(gains, poles, strict=True)]
    return data.frame + (vectors @ modal).real.T


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("hertz", "envelope"),
    [
        (0.9, lambda time: 10),
        (0.5, lambda time: 10),
        (0.9, lambda time: 30 * (abs(time - 250) < 50)),
        (0.6, lambda time: 50 * np.exp(-(((time - 300) / 30) ** 2))),
        (0.9, lambda time: 30 * np.exp(1j * np.sin(time / 30))),
        (9.6, lambda time: 1000),
    ],
    ids=["steady", "on a mode", "switched", "swelling", "wandering", "would fold into the band"],
)
def test_a_forced_line_is_sustained_and_spares_the_natural_modes(data, hertz, envelope):
    time = data.frame.index.to_numpy()
    frame = forced(data, (envelope(time) * np.exp(2j * np.pi * hertz * time)).real)
    modes = ModeEstimator().fit(frame).modes_
    assert modes.query("sustained")["frequency_hz"].tolist() == [pytest.approx(hertz, abs=0.006)]
    assert_finds(modes, data.modes)


def test_a_line_whose_phase_jumps_between_records(data):
    frame = forced(data, 20 * np.sin(2 * np.pi * 0.93 * data.frame.index))
    pieces = [
        frame.iloc[300 * at : 300 * at + 300] for at in np.random.default_rng(0).permutation(60)
    ]
    modes = ModeEstimator().fit(pieces).modes_
    assert modes.query("sustained")["frequency_hz"].tolist() == [pytest.approx(0.93, abs=0.01)]
    assert_finds(modes, data.modes, 0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_bare_sinusoid_is_one_line():
    modes = ModeEstimator(dt=1 / RATE).fit(np.sin(7 * np.arange(18_000) / RATE)[:, None]).modes_
    assert modes["eigenvalue"].tolist() == [pytest.approx(7j)]


def test_amplitudes_of_a_line_compare_across_units():
    time = np.arange(3000) / RATE
    line, noise = np.sin(2 * np.pi * 1.2 * time), np.random.default_rng(0).normal(size=(4, 3000))
    channels = {
        "vm_A": 200e3 + 200 * (line + 0.1 * noise[0]),
        "vm_B": 200 + 0.6 * (line + 0.1 * noise[1]),
        "im_A": 1000 + 2 * (line + 0.1 * noise[2]),
        "im_B": 2 + 1 * (line + 0.1 * noise[3]),
    }
    model = ModeEstimator().fit(pd.DataFrame(channels, index=time))
    np.testing.assert_allclose(np.sqrt(2) * model.mode_amplitudes_[0], [200, 0.6, 2, 1], rtol=0.03)
    np.testing.assert_allclose(
        np.sqrt(2) * model.relative_amplitudes_[0], [1e-3, 3e-3, 2e-3, 1e-3], rtol=0.03
    )


@pytest.mark.parametrize("seed", range(3))
def test_light_damping_is_not_sustained(seed):
    data = simulate(GRID.with_damping(0.1 * GRID.inertia), seed, rate=10)
    assert_finds(ModeEstimator().fit(data.frame).modes_, data.modes, 0.01)


@pytest.mark.parametrize("n_channels", [1, 3, 20])
def test_noise_has_no_modes(n_channels):
    noise = np.random.default_rng(0).standard_normal((3000, n_channels))
    for values in (noise, noise.cumsum(axis=0)):
        model = ModeEstimator(dt=0.1).fit(values)
        assert model.modes_.empty
        assert model.mode_shapes_.shape == (n_channels, 0)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_more_channels_than_rows_support_has_no_modes(seed):
    noise = np.random.default_rng(seed).standard_normal((600, 200))
    assert ModeEstimator(dt=1 / RATE).fit(noise).modes_.empty


def ambient_mode(rng, hertz, damping, n_rows=6000):
    pole = np.exp(2 * np.pi * hertz * (1j - damping) / RATE)
    mode = lfilter([1], [1, -pole], rng.standard_normal((n_rows, 2)) @ [1, 1j]).real
    return mode / mode.std()


@pytest.mark.parametrize(("hertz", "damping"), [(8.5, 0.003), (9.6, 0.01), (6.5, 0.04)])
def test_a_fast_resonance_keeps_its_own_frequency(hertz, damping):
    rng = np.random.default_rng(0)
    pair = np.column_stack([ambient_mode(rng, 0.4, 0.07), ambient_mode(rng, hertz, damping)])
    channels = pair @ [[1, -1], [1, 0.25]] + 0.1 * rng.standard_normal(pair.shape)
    modes = ModeEstimator(dt=1 / RATE).fit(channels).modes_
    assert modes["frequency_hz"].tolist() == pytest.approx([0.4, hertz], rel=0.05)
    assert modes["damping_ratio"].tolist() == pytest.approx([0.07, damping], rel=0.5)


def test_intervals_allow_for_merged_modes():
    scores = []
    for seed in range(8):
        data = simulate("ieee39_paper", seed, rate=10, sensor_noise=0)
        modes = ModeEstimator().fit(data.frame.filter(regex="_G[13579]$")).modes_
        table = match_modes(modes, data.modes).join(modes.filter(like="_se"), on="match")
        table = table[table["eigenvalue_error"] < 0.15]
        errors = [table["frequency_error"] * table["frequency_hz"], table["damping_error"]]
        scores.extend(np.transpose(errors) / table[["frequency_se", "damping_se"]].to_numpy())
    assert np.mean(np.abs(scores) < 1.96, axis=0).min() > 0.85


def test_predict_beats_persistence_and_ignores_later_rows(model):
    frame = simulate(seed=1, duration=100, lost_frames=0.05).frame
    predicted = model.predict(frame)
    error, step = (frame.shift(-1) - predicted).std(), frame.diff().std()
    assert (error < step).all()
    assert (error < 0.5 * step).filter(like="delta_").all()
    pd.testing.assert_frame_equal(model.predict(frame.iloc[:1000]), predicted.iloc[:1000])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model)).predict(frame), predicted)


def test_score_prefers_the_right_grid(model):
    wrong = ModeEstimator().fit(simulate(GRID.without_line(5, 7), seed=2).frame)
    held_out = simulate(seed=1).frame
    assert model.score(held_out) > wrong.score(held_out)
    with pytest.raises(ValueError, match="sampling period"):
        model.score(held_out.iloc[::2])


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({}, lambda frame: frame.to_numpy(), "dt="),
        ({}, lambda frame: frame.iloc[:5], "Too few rows"),
        ({}, lambda frame: frame * np.nan, "Too few rows"),
        ({}, lambda frame: frame * 0, "No channel fluctuates"),
        ({}, lambda frame: frame.assign(vm_A=np.inf), "vm_A"),
        ({}, lambda frame: frame.set_axis(1000 * frame.index), "time is in seconds"),
        ({"frequency_range": 2}, lambda frame: frame, "frequency_range"),
        ({"frequency_range": (2, 1)}, lambda frame: frame, "frequency_range"),
        ({"frequency_range": (0, 1)}, lambda frame: frame, "frequency_range"),
    ],
)
def test_bad_input_leaves_the_earlier_fit(data, model, options, spoil, message):
    refit = pickle.loads(pickle.dumps(model)).set_params(**options)
    with pytest.raises(ValueError, match=message):
        refit.fit(spoil(data.frame))
    pd.testing.assert_frame_equal(refit.modes_, model.modes_)


def test_short_record_warns(data):
    with pytest.warns(EstimateWarning, match="too little"):
        assert ModeEstimator().fit(data.frame.loc[:8]).modes_.empty
    with pytest.raises(NotFittedError):
        _ = ModeEstimator().modes_


@pytest.mark.parametrize(
    ("name", "tolerance", "least"),
    [("kundur_classical", 0.015, 3), ("kundur_detailed", 0.015, 3), ("ieee39_detailed", 0.03, 7)],
)
def test_records_of_other_simulators(shared, name, tolerance, least):
    frame = pd.read_parquet(shared(f"independent/{name}.parquet")).set_index("time")
    truth = json.loads(shared(f"independent/{name}.json").read_text())["modes"]
    modes = ModeEstimator().fit(frame).modes_
    table = match_modes(modes, [complex(mode["real"], mode["imag"]) for mode in truth])
    assert (table[["frequency_error", "damping_error"]].abs() < tolerance).all(
        axis=1
    ).sum() >= least
    assert modes["damping_ratio"].min() > 0.01


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
class TestFieldRecords:
    def test_iso_new_england(self, shared):
        model = ModeEstimator().fit(read_pmu(shared("field/isone/case3_rebuilt.csv")))
        line = nearest(model.modes_, 1.13)
        assert line["sustained"]
        assert line["frequency_hz"] == pytest.approx(1.13, abs=0.01)
        assert "Sub:2:" in model.mode_shapes_[line.name].abs().idxmax()
        assert "Sub:2:" in model.relative_amplitudes_[line.name].idxmax()

    @pytest.mark.parametrize("channels", [".", "^va_", "^freq_"])
    def test_oklahoma(self, shared, channels):
        frame = read_pmu([shared(f"field/oge/terminal_{number}.csv") for number in (1, 107)])
        seconds = (frame.index - frame.index[0]).total_seconds()
        frame = frame[(seconds >= 135) & (seconds <= 310)].filter(regex=channels)
        mode = nearest(ModeEstimator().fit(frame).modes_, 0.41)
        assert not mode["sustained"]
        assert mode["frequency_hz"] == pytest.approx(0.41, abs=0.02)
        # No estimator can know the damping of 72 cycles better than this.
        assert mode["damping_se"] > np.sqrt(mode["damping_ratio"] / (2 * np.pi * 72))

    def test_openpmu_artefacts(self, shared):
        modes = ModeEstimator().fit(read_pmu(shared("field/openpmu/rio_2012-12-12.csv"))).modes_
        for hertz in (1, 2, 3):
            assert modes.query(f"abs(frequency_hz - {hertz}) < 0.05")["sustained"].tolist() == [
                True
            ]

    @pytest.mark.parametrize("first", [0, 35_000])
    def test_openpmu_artefacts_are_no_modes_in_a_minute(self, shared, first):
        frame = read_pmu(shared("field/openpmu/rio_2012-12-12.csv")).iloc[first : first + 600]
        hertz = ModeEstimator().fit(frame).modes_.query("not sustained")["frequency_hz"]
        assert ((hertz - hertz.round()).abs() > 0.05).all()


def test_held_values_are_refused_and_text_is_ignored(swing_frame):
    with pytest.raises(ValueError, match="once in 3 frames"):
        ModeEstimator().fit(swing_frame.iloc[::3].reindex(swing_frame.index).ffill())
    noted = ModeEstimator().fit(swing_frame.assign(note="ok"))
    assert noted.modes_.equals(ModeEstimator().fit(swing_frame).modes_)


def test_many_noisy_channels_do_not_overstate_a_slow_modes_damping():
    rng, n = np.random.default_rng(0), 6000
    poles = [np.exp(0.2 * np.pi * f * (1j - z)) for f, z in [(0.3, 0.1), (0.7, 0.06), (1.2, 0.05)]]
    states = np.transpose([lfilter([1], [1, -pole], rng.normal(size=n)).imag for pole in poles])
    channels = states / states.std(axis=0) @ rng.normal(size=(3, 92)) + rng.normal(size=(n, 92))
    modes = ModeEstimator(dt=0.1).fit(channels).modes_
    np.testing.assert_allclose(modes["damping_ratio"], [0.1, 0.06, 0.05], atol=0.025)
