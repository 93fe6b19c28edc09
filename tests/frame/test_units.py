import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skpmu.frame import per_unit, positive_sequence
from skpmu.frame._units import UnitError, per_unit_bases
from skpmu.io import read_pmu

ROOT_3 = np.sqrt(3)
POWER = 4.8 + 1.4j  # p.u. on 100 MVA, at 1.02 p.u. of voltage


def station(volts, amperes, units=None):
    """`volts` and `amperes` are one p.u. as the columns show it."""
    current = np.conj(POWER / 1.02)
    row = {"vm_A": 1.02 * volts, "va_A": 0.3, "im_A": abs(current) * amperes}
    frame = pd.DataFrame([row | {"ia_A": 0.3 + np.angle(current)}] * 3)
    if units:
        frame.attrs["units"] = dict(zip(("vm_A", "im_A"), units, strict=True))
    return frame


def kiloamperes(kv):
    return 100 / (ROOT_3 * kv)


@pytest.mark.parametrize(
    ("kv", "volts", "scale", "units", "base_kv"),
    [
        (21.6, 21.6 / ROOT_3, 1, ("kV", "kA"), None),
        (22, 22, 1, ("kV", "kA"), None),
        (345, 345, 1e3, ("kV", "A"), None),
        (345, 345e3 / ROOT_3, 1, ("V", "kA"), None),
        (230, 230 / ROOT_3, 1e3, ("kV LN", "A"), None),
        (230, 230, 1e3, ("kV LL", "A"), None),
        (345, 345 / ROOT_3, 1e3, ("kV", "A"), None),
        (230, 230, 1e3, ("kV", "A"), 230),
        (230, 230e3, 1e3, None, {"A": 230}),
        (345, 345e3 / ROOT_3, 1e3, None, None),
        (230, 1, 1e3, ("pu", "A"), 230),
        # Converted by hand after reading, which leaves the stated units behind.
        (22, 22e3 / ROOT_3, 1e3, ("kV", "kA"), 22),
        (21.6, 21.6 / ROOT_3, 1e3, ("kV", "kA"), None),
    ],
)
def test_the_power_is_right_in_any_units(kv, volts, scale, units, base_kv):
    scaled = per_unit(station(volts, scale * kiloamperes(kv), units), base_kv=base_kv)
    assert_allclose(scaled["p_A"] + 1j * scaled["q_A"], POWER)
    assert_allclose(scaled["vm_A"], 1.0 if base_kv is None else 1.02)
    pd.testing.assert_frame_equal(per_unit(scaled), scaled)


def test_230_kv_is_a_line_voltage_only_at_60_hz():
    frame = station(230, kiloamperes(230), ("kV", "kA"))
    assert_allclose(per_unit(frame.assign(freq_A=60.01))["p_A"], POWER.real)
    with pytest.raises(UnitError, match="LL for a voltage between lines"):
        per_unit(frame.assign(freq_A=50.01))


@pytest.mark.parametrize("shown", [138, 132.8, 66, 13.8, 289])
def test_a_level_that_is_nominal_both_ways_gives_no_power(shown):
    assert np.isnan(per_unit_bases(station(shown, 0.4, ("kV", "kA")), 100)["im_A"])


@pytest.mark.parametrize(("kv", "hertz"), [(138, 60), (69, 60), (220, 50)])
def test_volts_that_a_grid_may_have_between_its_lines_give_no_power(kv, hertz):
    frame = station(1e3 * kv, 1e3 * kiloamperes(kv), ("V", "A")).assign(freq_A=hertz + 0.01)
    assert np.isnan(per_unit_bases(frame, 100)["im_A"])


def test_volts_as_a_pmu_sent_them_are_to_ground_and_stay_so_in_a_file(tmp_path):
    frame = station(240e3 / ROOT_3, 1e3 * kiloamperes(240))
    frame[["va_A", "ia_A"]] = np.degrees(frame[["va_A", "ia_A"]])
    frame.columns = ["A-PM1:V [V]", "A-PA1:VH", "A-PM2:I [A]", "A-PA2:IH"]
    read_pmu(frame.assign(time=[0, 0.1, 0.2])).to_parquet(tmp_path / "sent.parquet")
    assert_allclose(per_unit(read_pmu(tmp_path / "sent.parquet"))["p_A"], POWER.real)


@pytest.mark.parametrize("kv", [135, 135 * ROOT_3])
def test_the_record_may_settle_such_a_level(kv):
    def megawatts(frame, **units):
        frame.attrs["units"] = {"vm_A": "kV", "im_A": "kA"} | units
        return 100 * per_unit(frame)["p_A"]

    frame = station(135, kiloamperes(kv))
    other = {"vm_B": 345 * 135 / kv}
    assert_allclose(megawatts(frame.assign(**other), vm_B="kV"), 480)
    bay = {"im_A_I2": frame["im_A"] / 2, "ia_A_I2": frame["ia_A"], "p_A_I2": 240.0}
    assert_allclose(megawatts(frame.assign(**bay), im_A_I2="kA", p_A_I2="MW"), 480)
    with pytest.raises(UnitError):
        megawatts(frame.assign(vm_B=345.0, vm_C=199.0), vm_B="kV", vm_C="kV")


def test_phases_are_to_ground():
    frame = station(135, kiloamperes(135 * ROOT_3))
    for k, phase in enumerate("ABC"):
        frame[f"vm_A_V{phase}"], frame[f"va_A_V{phase}"] = frame["vm_A"], 0.3 - k * 2 * np.pi / 3
    frame.attrs["units"] = dict.fromkeys(frame.filter(like="vm_"), "kV") | {"im_A": "kA"}
    three = frame.drop(columns=["vm_A", "va_A"])
    one = three.drop(columns=list(three.filter(regex="_V[BC]")))
    for own in (frame, three, one):
        assert_allclose(per_unit(positive_sequence(own))["p_A"], POWER.real)


@pytest.mark.parametrize("units", [None, ("kV", "A")])
def test_per_unit_values_stay(units):
    assert_allclose(per_unit(station(1, 1, units))["p_A"], POWER.real)


@pytest.mark.parametrize(("volts", "amperes"), [(12.7, 2.6), (132.8, 251)])
def test_an_open_unit_is_not_guessed(volts, amperes):
    with pytest.raises(ValueError, match=r"im_A.* not known"):
        per_unit(station(volts, amperes))


@pytest.mark.parametrize("scale", [1, 1e3])
def test_a_model_settles_an_unstated_current(scale):
    frame = station(12.7, scale * kiloamperes(22))
    bases = per_unit_bases(frame, 100, {"A": 22}, expected={"A": 3.0})
    assert_allclose([bases["vm_A"], bases["im_A"]], [22 / ROOT_3, scale * kiloamperes(22)])


def test_a_voltage_of_another_level_is_refused():
    with pytest.raises(UnitError, match="fits neither") as caught:
        per_unit(station(132.8, 251, ("kV", "A")), base_kv=22)
    assert caught.value.site == "A"


def test_units_travel_from_the_file(tmp_path):
    names = ["A Voltage Magnitude L-L [kV]", "A Voltage Angle [deg]", "A Current Magnitude [kA]"]
    names += ["A Current Angle [deg]", "B Active Power [kW]", "B Reactive Power (MVAr)"]
    row = [230.0, 10.0, 1.0, 10.0, 5000.0, -20.0]
    frame = read_pmu(pd.DataFrame([row] * 3, columns=names), rate=30)
    frame.iloc[1:].to_parquet(tmp_path / "saved.parquet")
    copies = pd.read_parquet(tmp_path / "saved.parquet"), pickle.loads(pickle.dumps(frame))
    for own in (frame, *copies):
        powers = 100 * per_unit(own)[["p_A", "p_B", "q_B"]].iloc[0]
        assert_allclose(powers, [ROOT_3 * 230, 5, -20])
    assert b"skpmu" not in pickle.dumps(frame)


@pytest.mark.parametrize(
    "names",
    [
        "A_V_kV|A_V_deg|A_I_A|A_I_deg",
        "A.V1.Mag.kV|A.V1.Ang.deg|A.I1.Mag.Amps|A.I1.Ang.deg",
        "A Voltage Magnitude, kV|A Voltage Angle, deg|A Current Magnitude, A|A Current Angle, deg",
        "A Voltage / kV|A Voltage Angle / °|A Current / A|A Current Angle / °",
        "A Spannung Betrag [kV]|A Spannung Winkel [°]|A Strom Betrag [A]|A Strom Winkel [°]",
        "A V (kV rms, L-G)|A ∠V (deg.)|A I {amperes}|A ∠I (deg.)",
    ],
)
def test_units_as_people_head_them(names):
    table = pd.DataFrame([[345 / ROOT_3, 80.0, 800.0, 20.0]] * 3, columns=names.split("|"))
    assert_allclose(100 * per_unit(read_pmu(table, rate=30))["p_A"], ROOT_3 * 345 * 0.8 / 2)


@pytest.mark.parametrize("phases", ["L1 L2 L3", "L1N L2N L3N", "U V W", "R W B"])
def test_other_names_of_phases(phases):
    row = {}
    for turn, phase in zip((0, -120, 120), phases.split(), strict=True):
        row |= {f"A U{phase} Magnitude [kV]": 135.0, f"A U{phase} Angle [deg]": turn}
        row |= {f"A I{phase} Magnitude [A]": 800.0, f"A I{phase} Angle [deg]": turn - 60}
    frame = positive_sequence(read_pmu(pd.DataFrame([row] * 3), rate=30))
    assert_allclose(100 * per_unit(frame)["p_A"], 3 * 135 * 0.8 / 2)
