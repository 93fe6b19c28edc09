"""A solver's steps, put on the frame grid, give the signal that it solved for."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from skpmu.io import ReadError, _read
from skpmu.io.containers import _tables

HEADERS = {"own": ("time", "delta_G1"), "ANDES": ("Time [s]", "delta GENROU 1")}


def table(t, values, header="ANDES"):
    return pd.DataFrame(dict(zip(HEADERS[header], (t, values), strict=True)))


def steps(*runs):
    """Times from zero, by pairs of a step and how often it is taken."""
    return np.r_[0, np.cumsum(np.repeat(runs[::2], runs[1::2]))]


CLOCKS = {
    "switching": (
        steps(1 / 30, 29, 1 / 30 - 1e-4, 1, 1e-4, 2, 1 / 30, 1, 1 / 60, 1, 1 / 30, 400),
        30,
    ),
    "extra rows": (steps(0.02, 50, 1e-4, 2, 0.02, 500), 50),
    "small shift": (steps(0.02, 50, 0, 1, 0.003, 1, 0.02, 500), 50),
    "longer step": (steps(0.005, 600, 0.05, 200), 20),
    "shorter step": (steps(0.04, 25, 0.01, 1500), 25),
    "doubling": (np.r_[0, 1, 1 + np.cumsum(np.minimum(1e-6 * 2.0 ** np.arange(300), 0.06))], 20),
    "random": (np.r_[0, 1, 1, 1 + np.random.default_rng(0).uniform(0.01, 0.06, 400).cumsum()], 20),
}


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_uneven_steps(ringing, read, clock, header):
    t, rate = CLOCKS[clock]
    frame, report = read(table(t, ringing(t).delta[:, 0], header))
    assert f"resampled to {report.rate:g} frames/s" in report.assumptions[0]
    assert report.rate == rate or clock == "shorter step"
    np.testing.assert_allclose(frame.index, np.arange(len(frame)) / report.rate, atol=1e-9)
    assert t[-1] - frame.index[-1] < 1 / report.rate
    np.testing.assert_allclose(frame.iloc[:, 0], ringing(frame.index).delta[:, 0], atol=5e-4)


def test_an_adaptive_solver(read):
    run = solve_ivp(lambda t, x: [x[1], -25 * x[0]], (0, 20), [0.3, 0], rtol=1e-7, atol=1e-9)
    frame, _ = read(pd.DataFrame(run.y.T, run.t, ["delta_G1", "omega_G1"]))
    t = frame.index.to_numpy()
    np.testing.assert_allclose(frame, np.c_[0.3 * np.cos(5 * t), -1.5 * np.sin(5 * t)], atol=2e-3)


@pytest.mark.parametrize(("step", "form"), [(0.005, "%.6g"), (1 / 240, "%.6g"), (0.01, "%.6f")])
def test_a_single_precision_clock_is_counted(read, save, step, form):
    t = np.arange(40_000) * step
    clock = np.r_[0, np.cumsum(np.full(len(t) - 1, step, dtype=np.float32))]
    assert abs(clock[-1] - t[-1]) > step
    frame, report = read(save(table(np.char.mod(form, clock), np.sin(5 * t))))
    assert (report.rate, len(frame)) == (round(1 / step), len(t))
    np.testing.assert_allclose(frame.iloc[:, 0], np.sin(5 * t), atol=1e-6)


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize(
    ("t", "rate"), [(steps(0.001, 10_000), 30), (steps(0.002, 3000, 0.05, 200), None)]
)
def test_nothing_folds_into_a_lower_rate(read, header, t, rate):
    torsion = 0.1 * np.sin(2 * np.pi * 28.5 * t) * np.sin(np.pi * np.minimum(t / 6, 1))
    frame, report = read(table(t, np.sin(5 * t) + torsion, header), rate=rate)
    assert "filtered" in report.assumptions[0]
    inner = frame.iloc[:, 0][1.0:9.0]
    np.testing.assert_allclose(inner, np.sin(5 * inner.index), atol=1e-3)


@pytest.mark.parametrize("rate", [None, 30])
def test_a_fault_neither_rings_nor_shows_early(read, rate):
    t = np.r_[np.arange(203), np.arange(202, 223), np.arange(222, 600)] / 200
    voltage = np.repeat([1.0, 0.2, 0.98], [203, 21, 378])
    frame, _ = read(pd.DataFrame({"Time [s]": t, "v Bus 1": voltage}), rate=rate)
    expected = np.array([1.0, 0.2, 0.98])[np.searchsorted([1.0099, 1.1099], frame.index)]
    np.testing.assert_allclose(frame["vm_B1"], expected, atol=1e-9)


def test_wrapped_angles_are_unwrapped_first(read):
    t = CLOCKS["switching"][0]
    angles = {"a Bus 1": np.angle(np.exp(2j * t)), "delta GENROU 1": np.angle(np.exp(2j * t))}
    frame, _ = read(pd.DataFrame({"Time [s]": t, **angles}))
    np.testing.assert_allclose(frame, 2 * np.c_[frame.index, frame.index], atol=1e-9)


def test_lost_rows_and_cells_are_not_made_up(read):
    t = CLOCKS["small shift"][0]
    damaged = table(t, np.sin(t))
    damaged.iloc[200, 1] = np.nan
    frame, _ = read(damaged.drop([300, *range(400, 450)]))
    lost = np.flatnonzero(frame.iloc[:, 0].isna())
    assert lost.tolist() == [198, 199, 298, 299, *range(398, 449)]


def test_a_solver_that_steps_back_and_one_that_starts_again(read):
    t = np.r_[np.arange(104), np.arange(100, 400) + 0.5] / 50
    rejected = np.isin(np.arange(len(t)), [101, 102, 103])
    frame, report = read(table(t, np.sin(t) + rejected))
    np.testing.assert_allclose(frame.iloc[:, 0], np.sin(frame.index), atol=1e-6)
    assert report.changes == {"unordered_rows": 3}
    with pytest.raises(ReadError, match="several runs"):
        read(table(np.r_[t, t], np.sin(np.r_[t, 2 * t])))


@pytest.mark.parametrize("header", HEADERS)
def test_chunks_equal_the_whole(read, monkeypatch, header):
    monkeypatch.setattr(_read, "BATCH_CELLS", 200)
    monkeypatch.setattr(_tables, "BLOCK_CELLS", 200)
    t = CLOCKS["switching"][0]
    source = table(t, np.sin(t), header)
    pd.testing.assert_frame_equal(pd.concat(read(source, chunksize=70)[0]), read(source)[0])


@pytest.mark.parametrize("rate", [30, 50, 120])
def test_a_saved_frame_with_lost_rows_is_left_as_it_is(signals, read, rate):
    true = signals(n=6000, rate=rate)
    kept = np.r_[True, np.random.default_rng(0).random(5998) > 0.2, True]
    for clock in (true.t.round(3), true.t.astype(np.float32)):
        frame, report = read(table(clock, true.va, "own")[kept])
        np.testing.assert_array_equal(frame["delta_G1"], np.where(kept, true.va, np.nan))
        assert not report.assumptions


def test_a_single_precision_clock_in_any_table(read):
    true = np.arange(1, 24_001) / 200
    clock = np.cumsum(np.full(len(true), 0.005, np.float32), dtype=np.float32).astype(float)
    frame, report = read(pd.DataFrame({"Time(s)": clock, "Frequency": 60 + 0.01 * np.sin(true)}))
    assert report.rate == 200
    np.testing.assert_allclose(frame["freq_pmu"], 60 + 0.01 * np.sin(frame.index), atol=1e-6)
