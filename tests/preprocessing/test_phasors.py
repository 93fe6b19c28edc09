import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

from skpmu import RegressionTheoremA
from skpmu.exceptions import DataWarning
from skpmu.frame import change_reference
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia, LoadAdmittance, RotorState, SpeedFromAngle

pytestmark = pytest.mark.filterwarnings("error")

TIME = np.arange(1500) / 50
ANGLES = np.array([2.8, 3.4]) + 0.9 * TIME[:, None] + np.outer(np.sin(5 * TIME), [0.02, -0.01])
SPEEDS = 0.9 + np.outer(5 * np.cos(5 * TIME), [0.02, -0.01])
XD = {"G2": 0.2, "G1": 0.3}


def columns(site, voltage, current):
    parts = np.abs(voltage), np.angle(voltage), np.abs(current), np.angle(current)
    return {f"{q}_{site}": x for q, x in zip(("vm", "va", "im", "ia"), parts, strict=True)}


def terminals(ra=0.0):
    """Two machines behind their impedances, each feeding a fixed load."""
    frame = {}
    for at, site in enumerate(["G1", "G2"]):
        current = 1.1 * np.exp(1j * ANGLES[:, at]) / (1.2 + 0.3j + ra + 1j * XD[site])
        frame |= columns(site, (1.2 + 0.3j) * current, current)
    return pd.DataFrame(frame, TIME)


def in_volts(frame):
    volts, amperes = 345e3 / np.sqrt(3), 100e6 / (np.sqrt(3) * 345e3)
    return frame * [{"vm": volts, "im": amperes}.get(name[:2], 1) for name in frame]


@pytest.mark.parametrize("xd_prime", [XD, pd.Series(XD), [0.3, 0.2]])
def test_rotor_state_is_the_emf_unwrapped(xd_prime):
    result = RotorState(xd_prime, ra=0.05).fit_transform(terminals(ra=0.05))
    assert list(result) == ["delta_G1", "delta_G2", "omega_G1", "omega_G2"]
    assert_allclose(result.delta_G2 - result.delta_G1, ANGLES[:, 1] - ANGLES[:, 0])
    assert_allclose(np.diff(result.iloc[:, :2], axis=0), np.diff(ANGLES, axis=0))
    assert_allclose(np.exp(1j * result.iloc[:, :2]), np.exp(1j * ANGLES))
    assert_allclose(result.iloc[:, 2:], SPEEDS, atol=5e-4)


def test_volts_and_amperes_need_their_bases():
    result = RotorState(XD, base_kv=345, base_mva=100).fit_transform(in_volts(terminals()))
    assert_frame_equal(result, RotorState(XD).fit_transform(terminals()))
    for bases in ({}, {"base_kv": 345 / np.sqrt(3), "base_mva": 100}):
        with pytest.raises(ValueError, match=r"vm_G1 is about .* base_kv"):
            RotorState(XD, **bases).fit(in_volts(terminals()))


def test_no_speed_spans_a_gap_and_a_dropout_stays_with_its_machine():
    frame = terminals()
    frame.iloc[100:400, :4] = 0.0
    kept = np.r_[0:700, 701:900, 1200:1500]
    with pytest.warns(DataWarning, match="'G1' gave no values from 2 to"):
        result = RotorState(XD).fit_transform(frame.iloc[kept])
    spoiled = [698, 699, 701, 702, 898, 899, 1200, 1201]
    assert kept[result.omega_G2.isna()].tolist() == spoiled
    assert kept[result.omega_G1.isna()].tolist() == [*range(98, 402), *spoiled]
    assert np.nanmax(np.abs(result.iloc[:, 2:] - SPEEDS[kept])) < 5e-4
    difference = result.delta_G2 - result.delta_G1
    assert np.nanmax(np.abs(difference - (ANGLES[kept, 1] - ANGLES[kept, 0]))) < 1e-9


def test_unnamed_sites_and_reversed_currents_are_reported():
    with pytest.warns(DataWarning, match="'G2' have no reactance"):
        result = RotorState({"G1": 0.3}).fit_transform(terminals())
    assert list(result) == ["delta_G1", "omega_G1", "vm_G2", "va_G2", "im_G2", "ia_G2"]
    with pytest.warns(DataWarning, match="flows into 'G2'"):
        RotorState(XD).fit(terminals().assign(ia_G2=lambda f: f.ia_G2 + np.pi))


@pytest.mark.parametrize(
    ("step", "change", "message"),
    [
        (RotorState(XD), lambda f: f.drop(columns="ia_G2"), "lacks the column.*'ia_G2'"),
        (RotorState(XD), lambda f: f.add_prefix("x"), "needs the columns vm_<site>"),
        (RotorState({"Z": 1}), lambda f: f, "xd_prime has no value for 'G1'"),
        (RotorState([0.3]), lambda f: f, "xd_prime has 1 value"),
        (RotorState(XD, base_kv=345), lambda f: f, "go together"),
        (RotorState(XD, difference="x"), lambda f: f, "difference must be"),
        (RotorState(XD), lambda f: f.reset_index(drop=True), "dt="),
        (LoadAdmittance(), lambda f: f, "finds none to use"),
        (LoadAdmittance(["Z"]), lambda f: f, "lacks the column.*'vm_Z'"),
        (SpeedFromAngle(), lambda f: f, "nominal_frequency"),
        (SpeedFromAngle(), lambda f: f.filter(like="vm"), "needs delta_ or va_"),
    ],
)
def test_bad_input_is_named(step, change, message):
    with pytest.raises(ValueError, match=message):
        step.fit_transform(change(terminals()))


def test_an_inductive_load_has_positive_susceptance_and_machines_are_no_loads():
    voltage = 0.97 * np.exp(1j * ANGLES[:, 0])
    frame = terminals().assign(**columns("5", voltage, np.conj((1.25 + 0.5j) / voltage)))
    result = LoadAdmittance().fit_transform(frame)
    assert list(result) == ["g_5", "b_5", "vm_5", *terminals()]
    assert_allclose(result[["g_5", "b_5"]] * 0.97**2, np.tile([1.25, 0.5], (len(TIME), 1)))
    converted = LoadAdmittance([5], base_kv=345, base_mva=100).fit_transform(in_volts(frame))
    assert_frame_equal(converted.iloc[:, :3], result.iloc[:, :3])


def test_a_late_and_rounded_frequency_is_replaced():
    frequency = 50 + SPEEDS[:, 0] / (2 * np.pi)
    frame = pd.DataFrame({"freq_A": np.roll(frequency, 4).round(3)}, TIME)
    frame["va_A"] = frame["va_B"] = np.angle(np.exp(1j * ANGLES[:, 0]))
    result = SpeedFromAngle().fit_transform(frame)
    assert list(result) == ["freq_A", "va_A", "va_B", "freq_B"]
    assert_allclose(result.freq_A, frequency, atol=1e-4)


def decay_rates(frame):
    modes = RegressionTheoremA(plain=True).fit(frame).modes_
    return -np.real(modes.eigenvalue[modes.frequency_hz > 0.1])


@pytest.mark.parametrize("rate", [30, 50])
def test_the_matched_difference_leaves_damping_unbiased(swing, rate):
    frame = swing.sample(duration=600, rate=rate)
    angles, true = frame.filter(like="delta"), decay_rates(frame)
    assert_allclose(decay_rates(SpeedFromAngle().fit_transform(angles)), true, rtol=0.05)
    central = SpeedFromAngle(difference="central").fit_transform(angles)
    assert (decay_rates(central) < 0.65 * true).all()


def test_the_sharpening_follows_the_forcing():
    white = np.random.default_rng(0).normal(size=(400_000, 1))

    def sharpening(angles):
        return SpeedFromAngle(dt=0.02).fit(1e-9 * angles).sharpening_

    twice_summed = white.cumsum(axis=0).cumsum(axis=0)
    assert sharpening(twice_summed[::20]) == pytest.approx(0.234, abs=0.015)
    held = (twice_summed[1:] + twice_summed[:-1])[:20_000]
    assert sharpening(held) == pytest.approx(0.461, abs=0.03)
    assert sharpening(1e-4 * twice_summed.cumsum(axis=0)[:100_000:10]) == 0
    assert sharpening(white[:20_000]) == 0


def test_the_state_matrix_from_third_party_phasors_alone(shared):
    truth = json.loads(shared("independent/kundur_classical.json").read_text())
    frame = pd.read_parquet(shared("independent/kundur_classical.parquet")).set_index("time")
    states = frame.filter(regex="^(delta|omega)_")
    expected = change_reference(
        pd.DataFrame(truth["A"], states.columns, states.columns), "coi", truth["M"]
    )
    model = make_pipeline(
        RotorState(truth["xd_prime"]), CenterOfInertia(truth["M"]), RegressionTheoremA()
    ).fit(frame.drop(columns=states.columns))
    assert relative_error(model[-1].state_matrix_, expected) < 0.03
    from_true_speeds = decay_rates(model[1].transform(states))
    assert_allclose(-np.real(model[-1].modes_.eigenvalue), from_true_speeds, rtol=0.03)
