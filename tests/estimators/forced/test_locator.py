import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skpmu import ForcedOscillationLocator, ModeEstimator
from skpmu.datasets import Brake, Forcing, LineTrip, make_detailed
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.frame import per_unit
from skpmu.io import read_pmu
from skpmu.model_selection import diagnose

ELSEWHERE = "not among the monitored units"
GOVERNOR = Forcing("G3", 0.8, 0.1, start=30)


def simulate(*forcing, grid="ieee39", **options):
    options = {"duration": 90, "random_state": 0} | options
    return make_detailed(grid, forcing=list(forcing), **options).frame


def found_in(frame, **options):
    return ForcedOscillationLocator(**options).fit(frame).oscillations_


def without(frame, site):
    return frame.loc[:, ~frame.columns.str.endswith(f"_{site}")]


def renamed(frame, old, new):
    return frame.rename(columns=lambda name: name.replace(f"_{old}", f"_{new}"))


def reversed_at(frame, site):
    return frame.assign(**{f"ia_{site}": frame[f"ia_{site}"] + np.pi})


def terminal(hertz, active, reactive, angle, voltage, site="G1", seed=0):
    """A site whose P, Q, θ and ln V have these complex amplitudes."""
    time = np.arange(1800) / 30
    swings = np.outer(np.exp(2j * np.pi * hertz * time), [active, reactive, angle, voltage]).real
    p, q, va, log = (swings + 1e-5 * np.random.default_rng(seed).normal(size=swings.shape)).T
    current = np.conj((2 + p + 1j * (0.5 + q)) / np.exp(log + 1j * va))
    parts = {"vm": np.exp(log), "va": va, "im": np.abs(current), "ia": np.angle(current)}
    return pd.DataFrame(parts, index=time).add_suffix(f"_{site}")


@pytest.fixture(scope="module")
def frame():
    return simulate(GOVERNOR)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([ForcedOscillationLocator(dt=0.1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_a_governor_is_located_in_place_and_time(frame):
    model = pickle.loads(pickle.dumps(ForcedOscillationLocator().fit(frame)))
    (row,) = model.oscillations_.itertuples()
    assert (row.source, row.verdict, row.look_at) == ("G3", "located", "G3")
    assert row.frequency_hz == pytest.approx(0.8, abs=0.003)
    assert (row.start, row.end) == pytest.approx((30, 90), abs=2.5)
    assert not row.negligible
    assert np.isnan(row.amplitude_mw)
    assert model.energy_.query("direction == 'out' and share > 0.1").index.tolist() == ["G3"]


@pytest.mark.parametrize(
    ("volts", "amperes", "units"),
    [
        (1, 1, {}),
        (200, 100 / 0.6, {"vm_G1": "kV", "im_G1": "A"}),
        (200, 0.1 / 0.6, {"vm_G1": "kV", "im_G1": "kA"}),
        (200 * 3**0.5, 0.1 / 0.6, {"vm_G1": "kV", "im_G1": "kA"}),
        (200e3, 100 / 0.6, {}),
    ],
)
def test_energy_and_size_follow_the_closed_form(volts, amperes, units):
    frame = terminal(0.7, 0.05j, 0.02j, 0.004, 0.001) * [volts, 1, amperes, 1]
    frame.attrs["units"] = units
    model = ForcedOscillationLocator(base_mva=100).fit(frame)
    row, site = model.oscillations_.iloc[0], model.energy_.loc["G1"]
    assert model.power_unit_ == "MW"
    assert (row["amplitude_mw"], row["amplitude_mvar"]) == pytest.approx((5, 2), rel=0.01)
    assert site["energy"] == pytest.approx(np.pi * 0.7 * (5 * 0.004 + 2 * 0.001), rel=0.01)


def test_an_unknown_unit_gives_no_megawatts_and_no_all_clear(frame):
    scales = {"vm": 132.8, "im": 0.251}
    model = ForcedOscillationLocator().fit(frame * [scales.get(name[:2], 1) for name in frame])
    (row,) = model.oscillations_.itertuples()
    assert (row.source, row.negligible, model.power_unit_) == ("G3", False, "relative")
    assert np.isnan(row.amplitude_mw)


def test_power_columns_serve_as_the_currents_do(frame):
    powers = per_unit(frame).filter(regex="^(v[ma]|[pq])_")
    powers.attrs["units"] = {name: {"p": "MW", "q": "Mvar"}.get(name[0], "pu") for name in powers}
    powers = powers * [1 if name[0] == "v" else 100 for name in powers]
    true = found_in(frame, base_mva=100).iloc[0]
    (row,) = found_in(powers).itertuples()
    assert (row.source, row.amplitude_mw) == ("G3", pytest.approx(true["amplitude_mw"], rel=0.05))
    (row,) = found_in(powers.filter(like="p_")).itertuples()
    assert (row.verdict, row.largest_site) == ("undecided", true["largest_site"])
    assert row.amplitude_mw == pytest.approx(true["amplitude_mw"], rel=0.05)
    assert np.isnan(row.amplitude_mvar)


def test_a_bay_takes_the_voltage_of_its_station(frame):
    bays = frame.rename(columns=lambda n: n.replace("_G", "_S") + "_Unit 1" * (n[0] == "i"))
    assert found_in(bays)["source"].tolist() == ["S3_Unit 1"]


def test_a_slow_oscillation_is_found_in_a_wandering_frequency():
    rng, time = np.random.default_rng(0), np.arange(9000) / 10
    wander = 50 + 2e-4 * rng.normal(size=len(time)).cumsum()
    frame = pd.DataFrame({"freq_A": wander + 2e-4 * rng.normal(size=len(time))}, time)
    model = ForcedOscillationLocator().fit(frame)
    assert model.oscillations_.empty
    assert model.band_ == pytest.approx((10 / 900, 4.6))
    (row,) = found_in(frame + 0.05 * np.sin(2 * np.pi * 0.03 * time)[:, None]).itertuples()
    assert (row.frequency_hz, row.amplitude) == pytest.approx((0.03, 0.05), rel=0.02)


def test_one_pmus_dropout_makes_no_oscillation():
    frame = simulate(duration=600, sites=["B26"], random_state=1)
    frame.loc[300:360, ["vm_B26", "va_B26"]] = np.nan
    assert found_in(frame).empty


def test_the_error_of_the_energy_is_as_stated():
    fits = (
        ForcedOscillationLocator().fit(terminal(0.7, 0.01j, 0, 1e-3, 0, seed=s)) for s in range(30)
    )
    energy = pd.concat(fit.energy_ for fit in fits)
    assert 0.7 < np.std((energy["energy"] - np.pi * 0.7 * 1e-5) / energy["energy_se"]) < 1.4


@pytest.mark.parametrize(
    ("forcing", "options"),
    [
        ([Forcing("G6", 1.1, 0.01, at="exciter")], {}),
        # Its neighbour's healthy regulator emits more energy than the source does.
        ([Forcing("G6", 0.3, 0.003, at="exciter")], {"duration": 120}),
        ([Forcing("L4", 0.9, 0.1, at="load")], {"sites": ["L4", "L8"]}),
        ([Forcing("G3", 0.63, 0.1, start=30)], {"events": {28: LineTrip(16, 21, fault_cycles=5)}}),
        ([Forcing("G5", 1.27, 0.1, start=30)], {"events": {70: LineTrip(16, 21, fault_cycles=5)}}),
        ([Forcing("G3", 0.61, 0.1, start=30), Forcing("G8", 0.71, 0.1, start=30)], {}),
        ([Forcing("G3", 0.4, 0.2), Forcing("G8", 0.8, 0.1)], {}),
        ([Forcing("G3", 0.68, 0.2, start=30, end=58), Forcing("G3", 0.76, 0.2, start=61)], {}),
        ([Forcing("G4", 5.3, 1.0)], {}),
    ],
    ids=[
        "exciter",
        "slow exciter",
        "load",
        "after a fault",
        "through a fault",
        "two",
        "an octave apart",
        "in turn",
        "fast",
    ],
)
def test_sources_are_named(forcing, options):
    found = found_in(simulate(*forcing, **options)).sort_values("frequency_hz")
    assert found["source"].tolist() == [one.site for one in forcing]
    assert found["frequency_hz"].tolist() == pytest.approx([f.frequency for f in forcing], abs=0.01)


def test_no_unit_is_blamed_for_one_without_a_pmu(frame):
    (row,) = found_in(without(frame, "G3")).itertuples()
    assert (row.source, row.verdict) == (None, ELSEWHERE)
    # The healthy regulator of G7 emits energy here.
    (row,) = found_in(without(simulate(Forcing("G6", 0.3, 0.01, at="exciter")), "G6")).itertuples()
    assert row.source is None


def test_harmonics_are_grouped_and_bursts_are_not():
    (row,) = found_in(simulate(*(Forcing("G4", 0.37 * k, 0.3 / k) for k in (1, 3, 5)))).itertuples()
    assert (row.frequency_hz, *row.harmonics) == pytest.approx((0.37, 1.11, 1.85), abs=0.005)
    bursts = [Forcing("G2", 0.9, 0.1, start=start, end=start + 40) for start in (20, 130)]
    found = found_in(simulate(*bursts, grid="wscc9", duration=200)).sort_values("start")
    np.testing.assert_allclose(found[["start", "end"]], [[20, 60], [130, 170]], atol=4)


def test_lines_lead_to_the_bus():
    sites = ["B4", "4-3", "4-5", "4-14", "B5", "5-6", "B16", "16-17"]
    frame = simulate(Forcing("L4", 0.9, 0.1, at="load"), sites=sites)
    model = ForcedOscillationLocator().fit(frame)
    assert model.oscillations_[["source", "look_at"]].to_numpy().tolist() == [[None, "B4"]]
    assert model.energy_.at["4-5", "direction"] == "out"


def test_a_step_up_branch_is_a_plant_only_by_its_voltages(frame):
    frame = renamed(frame, "G3", "32-10")
    assert found_in(frame)[["source", "look_at"]].to_numpy().tolist() == [[None, "B32"]]
    frame.attrs["base_kv"] = {"B32": 22.0, "B10": 345.0}
    assert found_in(frame)["source"].tolist() == ["32-10"]


def test_units_say_what_may_be_a_source(frame):
    frame = renamed(frame, "G3", "North")
    assert found_in(frame)["source"].tolist() == [None]
    for units in ("North", ["North", "G4"], {"North": "generator"}):
        assert found_in(frame, units=units)["source"].tolist() == ["North"]
    assert found_in(frame, units=["G4", "G5"])["verdict"].tolist() == [ELSEWHERE]


VIEWS = {
    "the source's current reversed": lambda frame: reversed_at(frame, "G3"),
    "a sink's current reversed": lambda frame: reversed_at(frame, "G10"),
    "an outage": lambda frame: frame.drop(frame.loc[55:62].index),
    "two records": lambda frame: [frame.loc[:55], frame.loc[55.1:]],
    "a dead PMU": lambda frame: frame.assign(vm_G7=np.nan),
    "wrapped angles": lambda frame: frame.apply(
        lambda own: (own + 0.4 * own.index) % (2 * np.pi) if own.name[1] == "a" else own
    ),
}


@pytest.mark.parametrize("view", VIEWS)
def test_what_leaves_the_source_alone(frame, view):
    assert set(found_in(VIEWS[view](frame))["source"]) == {"G3"}


def test_times_are_labels_of_the_index(frame):
    noon = pd.Timestamp("2024-05-01 12:00", tz="UTC")
    dated = frame.set_axis(noon + pd.to_timedelta(frame.index, "s"))
    assert abs((found_in(dated).at[0, "start"] - noon).total_seconds() - 30) < 2.5
    assert found_in(frame, window=40).at[0, "start"] == pytest.approx(50, abs=0.1)


def test_without_currents_it_is_listed_and_all_parts_agree(frame):
    angles = frame.filter(like="va_")
    model = ForcedOscillationLocator().fit(angles)
    (row,) = model.oscillations_.itertuples()
    assert (row.source, row.verdict) == (None, "undecided")
    assert model.energy_.empty
    modes = ModeEstimator().fit(angles)
    assert modes.modes_.query("sustained")["frequency_hz"].tolist() == pytest.approx(
        [row.frequency_hz]
    )
    checks = diagnose(modes, angles).checks
    assert checks.at["sustained line", "statistic"] == pytest.approx(row.frequency_hz)


@pytest.mark.parametrize("events", [None, {30: Brake(bus=4, power=3.0, duration=0.5)}])
def test_nothing_is_forced(frame, events):
    model = ForcedOscillationLocator().fit(simulate(events=events))
    assert model.oscillations_.empty
    assert model.energy_.empty
    assert model.oscillations_.dtypes.equals(found_in(frame).dtypes)


def test_one_pmus_whole_hertz_artefact_names_no_source():
    frame = simulate(grid="wscc9")
    frame["ia_G2"] += 0.003 * np.sin(4 * np.pi * frame.index)
    (row,) = found_in(frame).itertuples()
    assert (row.whole_hertz, row.source, row.look_at) == (True, None, "G2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": ["G33"]}, "'G33'.*'G3'"),
        ({"units": {"G3": "plant"}}, "'generator' or 'load'"),
        ({"base_mva": 0}, "base_mva"),
    ],
)
def test_bad_parameters_are_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        found_in(frame, **options)


def test_what_cannot_be_judged_warns(frame):
    with pytest.warns(EstimateWarning, match="cannot show"):
        assert found_in(frame.iloc[:100]).empty
    with pytest.warns(DataWarning, match="base_mva"):
        found_in(frame.assign(vm_G1=200 * frame["vm_G1"]))


@pytest.mark.filterwarnings("ignore::skpmu.exceptions.DataWarning")
class TestThirdPartyRecords:
    def test_other_simulators(self, shared):
        named, wrong = [], []
        for name, record in json.loads(shared("oscillations/truth.json").read_text())[
            "forced"
        ].items():
            sources = set(
                found_in(pd.read_parquet(shared(f"oscillations/{name}")))["source"].dropna()
            )
            wrong.append(bool(sources - {one["site"] for one in record["sources"]}))
            if record["strength"] == "strong":
                named += [one["site"] in sources for one in record["sources"] if one["monitored"]]
        assert np.mean(named) >= 0.85
        assert np.mean(wrong) <= 0.05

    @pytest.mark.parametrize(
        ("case", "hertz", "sources"),
        [
            (1, 0.82, ["1431-1401"]),
            (3, 0.379, [None]),
            (4, 0.379, [None]),
            (7, 0.379, ["2634-2604"]),
            (9, 0.762, ["6533-6503", "4131-4101"]),
            (11, 0.614, [None]),
        ],
    )
    def test_contest(self, shared, case, hertz, sources):
        found = found_in(read_pmu(shared(f"oscillations/contest/Case{case}")))
        assert found["source"].tolist() == sources
        np.testing.assert_allclose(found["frequency_hz"], hertz, atol=0.01)

    @pytest.mark.parametrize("window", [(40, 140), (75, 90), (90, 120)])
    def test_iso_new_england(self, shared, window):
        found = found_in(read_pmu(shared("field/isone/case3_rebuilt.csv")).loc[slice(*window)])
        (row,) = found.query("not negligible").itertuples()
        assert (row.source, row.look_at) == (None, "Sub:2:Ln:2")
        assert row.frequency_hz == pytest.approx(1.135, abs=0.015)
        assert 2 * row.amplitude_mw == pytest.approx(125, rel=0.15)


@pytest.mark.parametrize(
    ("frozen", "source"), [(["vm_G3", "va_G3", "im_G3", "ia_G3"], None), (["im_G2"], "G3")]
)
def test_a_frozen_pmu_is_named_and_neither_cleared_nor_blamed(frame, frozen, source):
    with pytest.warns(DataWarning, match=frozen[0][-2:]):
        (row,) = found_in(frame.assign(**frame[frozen].iloc[0])).itertuples()
    assert (row.source, row.verdict) == (source, "located" if source else "undecided")
    assert "G3" in row.reason
