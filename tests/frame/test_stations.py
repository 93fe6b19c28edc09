import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skpmu.frame import per_unit, positive_sequence
from skpmu.frame._stations import voltage_sites

THIRD = np.exp(2j * np.pi / 3)
ANGLE = np.linspace(0, 20, 50)  # over three turns


def phasors(**values):
    """Keywords such as v_North_VA, as polar columns that turn with ANGLE."""
    columns = {}
    for name, value in values.items():
        columns[f"{name[0]}m{name[1:]}"] = np.full(len(ANGLE), abs(value))
        columns[f"{name[0]}a{name[1:]}"] = ANGLE + np.angle(value)
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("voltages", "pairs"),
    [
        ({"ALDER": 1, "ASH": 1}, {"ALDER_I1SPM": "ALDER", "ASH_I1TPM": "ASH", "ASHBY_I1": None}),
        ({"B5": 1, "5-6": 1, "7-8": 1}, {"5-6": "5-6", "5-4-2": "B5", "7-9": "7-8", "6-5": None}),
        ({"North Bus 1": 1}, {"North Line 2": "North Bus 1", "North Bay B": "North Bus 1"}),
        ({"pmu": 1}, {"I1": "pmu", "I2": "pmu"}),
        ({"S_V1YPM": 133, "S_V1ZPM": 134}, {"S_I1SPM": "S_V1YPM"}),
        ({"S_V1YPM": 133, "S_V1ZPM": 66}, {"S_I1SPM": None}),
        ({"S_VA": 1, "S_VB": 1}, {"S_IB": "S_VB", "S_IA": "S_VA", "S_IC": None}),
        ({"Sub:2:Ln:2": 1}, {"Sub:3:Ln:5": None}),
    ],
)
def test_currents_find_their_voltage(voltages, pairs):
    columns = {f"v_{site}": size for site, size in voltages.items()}
    frame = phasors(**columns, **{f"i_{site}": 1 for site in pairs})
    assert voltage_sites(frame) == {site: own for site, own in pairs.items() if own}


@pytest.mark.parametrize(
    ("sites", "name"),
    [
        (["T1_VA", "T1_VB", "T1_VC"], "T1"),
        (["T1_VR", "T1_VY", "T1_VB"], "T1"),
        (["S_VAYPM", "S_VBYPM", "S_VCYPM"], "S_V1YPM"),
        (["B90:L1", "B90:L2", "B90:L3"], "B90"),
        (["V1", "V2", "V3"], "pmu"),
        (["Bus Phase A", "Bus Phase B", "Bus Phase C"], "Bus"),
    ],
)
@pytest.mark.parametrize("turn", [THIRD, THIRD.conjugate()])
def test_three_phases_give_their_positive_sequence(sites, name, turn):
    positive, negative, zero = 100 * np.exp(0.4j), 3j, 2
    values = [positive / turn**k + negative * turn**k + zero for k in range(3)]
    frame = phasors(**{f"v_{site}": value for site, value in zip(sites, values, strict=True)})
    found = positive_sequence(frame.assign(freq_x=50.0))
    assert list(found) == [f"vm_{name}", f"va_{name}", "freq_x"]
    assert_allclose(found.iloc[:, :2], np.c_[np.full(len(ANGLE), 100), ANGLE + 0.4])


def test_line_voltages_are_turned_back_to_the_phase():
    a, b, c = 100 / THIRD ** np.arange(3)
    frame = phasors(v_S_VAB=a - b, v_S_VBC=b - c, v_S_VCA=c - a)
    frame.attrs["units"] = dict.fromkeys(frame.filter(like="vm_"), "kV")
    found = positive_sequence(frame)
    assert_allclose(found, np.c_[np.full(len(ANGLE), 100 * np.sqrt(3)), ANGLE], atol=1e-12)
    assert found.attrs["units"] == {"vm_S": "kV LL"}


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ({"v_S_V1": 100, "v_S_V2": 0.5, "i_S_I1": 5, "i_S_I2": 1}, ["v_S_V1", "i_S_I1"]),
        ({"v_S_V1": 100, "v_S_V0": 0.1, "v_S_VN": 0.3}, ["v_S_V1"]),
        ({"v_S Positive Sequence": 9, "v_R Negative Sequence": 1}, ["v_S Positive Sequence"]),
        ({"v_VA": 1, "v_VB": THIRD**2, "v_VC": THIRD, "v_VP": 1, "v_VZ": 0.01}, ["v_VP"]),
    ],
)
def test_other_sequences_are_left_out(values, kept):
    expected = phasors(**{name: values[name] for name in kept})
    pd.testing.assert_frame_equal(positive_sequence(phasors(**values)), expected)


@pytest.mark.parametrize(
    "values",
    [
        {"v_L1": 1, "v_L2": 1, "v_L3": 1},  # loads
        {"v_A": 1, "v_B": 1, "v_C": 1},  # stations
        {"v_S_V1": 345, "v_S_V2": 13.8, "i_S_I1": 500, "i_S_I2": 2},  # buses and bays
        {"i_Feeder IN": 1, "v_North_VB": 1},
    ],
)
def test_names_alone_are_not_believed(values):
    frame = phasors(**values)
    assert positive_sequence(frame) is frame


def test_a_stated_sequence_needs_no_name():
    frame = phasors(v_S_main=100, v_S_other=1)
    frame.attrs["phases"] = {"vm_S_other": "zero"}
    assert list(positive_sequence(frame)) == ["vm_S_main", "va_S_main"]


def test_the_powers_of_three_phases_are_added():
    frame = phasors(v_L1=1, v_L2=THIRD**2, v_L3=THIRD).assign(p_L1=1.0, p_L2=2.0, p_L3=4.0)
    assert positive_sequence(frame).iloc[0].to_dict() == pytest.approx(
        {"vm_pmu": 1, "va_pmu": 0, "p_pmu": 7}
    )
    loads = frame.filter(like="p_")
    assert positive_sequence(loads) is loads


@pytest.mark.parametrize(
    ("voltage", "bays"),
    [
        ("S_V{}YPM", ["S_I{}SPM", "S_I{}TPM"]),
        ("S_V{}", ["S_I{}1", "S_I{}2"]),
        ("V{}", ["I{}1", "I{}2"]),
    ],
)
def test_bays_of_three_phases_keep_their_voltage(voltage, bays):
    sizes = {f"v_{voltage}": 1, f"i_{bays[0]}": 2, f"i_{bays[1]}": 3}
    frame = phasors(
        **{n.format(p): size / THIRD**k for n, size in sizes.items() for k, p in enumerate("ABC")}
    )
    assert_allclose(per_unit(positive_sequence(frame)).filter(regex="^p_").iloc[0], [2, 3])


def test_two_buses_at_different_angles_serve_no_current():
    assert voltage_sites(phasors(v_Bus1=1, v_Bus2=np.exp(0.1j), i_Line=1)) == {}
