"""Records are power flows of PYPOWER, of a grid that differs from the case."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skpmu._doubts import gathering
from skpmu.exceptions import DataWarning
from skpmu.frame import per_unit
from skpmu.grid import load_grid
from skpmu.grid._flows import branch_flows
from skpmu.grid._grid import changed, system_of
from skpmu.grid._sites import locate, model_current
from skpmu.observation import observe

CASE = load_grid("ieee39")
TERMINALS = CASE.machines
STATIONS = ["B2", "2-1", "2-3", "2-25", "2-30", "B6", "6-5", "6-7", "6-11", "6-31", "B16", "16-19"]
HIGH_SIDES = ["B2", "2-30", "B10", "10-32", "B22", "22-35", "B29", "29-38"]


def actual(seed=0, loads=0.05, reactances=0.02, grid=CASE):
    rng, network = np.random.default_rng(seed), system_of(grid).network
    x = network.parameters[:, 1] * rng.normal(1, reactances, len(network.lines))
    grid = changed(
        grid, "", replace(system_of(grid), network=network.with_reactance(slice(None), x))
    )
    load = rng.uniform(1 - loads, 1 + loads, len(grid.loads))
    return grid.with_loading(load=load, dispatch=rng.uniform(0.97, 1.03, len(grid.machines)))


def record(grid, names, seed=0, seconds=2, bias=0.002):
    rng, time = np.random.default_rng(seed), np.arange(30 * seconds) / 30
    columns = {}
    for name in names:
        site = locate(grid, name)
        phasors = {"v": grid.voltages.iloc[site.bus], "i": model_current(grid, site)}
        for part in {"machine": "vi", "bus": "v", "line": "i"}[site.kind]:
            errors = rng.normal(0, bias, (2, 1)) + rng.normal(0, 1e-4, (2, len(time)))
            columns[f"{part}m_{name}"] = abs(phasors[part]) * (1 + errors[0])
            columns[f"{part}a_{name}"] = np.angle(phasors[part]) + 1 + 0.1 * time + errors[1]
    return pd.DataFrame(columns, time)


def seen(frame, grid=CASE):
    with gathering():
        return observe(frame, grid)[0]


def blamed(observation):
    return sorted((fault.site, fault.kind) for fault in observation.faults)


def turned(frame, columns, degrees):
    return frame.assign(**{name: frame[name] + np.deg2rad(degrees) for name in columns})


def assert_mended(observation, frame, atol=1e-9):
    assert_allclose(np.exp(1j * observation.frame), np.exp(1j * frame), atol=atol)


@pytest.mark.parametrize("names", [TERMINALS, STATIONS, HIGH_SIDES, STATIONS[:5]], ids=len)
def test_the_state_is_a_power_flow_nearer_to_the_truth_than_the_case(names):
    truth = actual(loads=0.15)
    observation = seen(record(truth, names))
    state, system = observation.state, system_of(truth)
    assert blamed(observation) == [] and state.switched == [] and state.is_explained

    def distance(voltage):
        ratios = voltage / truth.voltages.to_numpy()
        return np.abs(ratios - ratios.mean()).mean()

    # One substation says little of the far buses, but fixes its own flows.
    share = 1 if names == STATIONS[:5] else 0.6
    assert distance(state.voltage) < share * distance(CASE.voltages.to_numpy())
    estimated, true = (
        branch_flows(network, voltage)[0][system.network.find(2, 30)]
        for network, voltage in [
            (state.network, state.voltage),
            (system.network, truth.voltages.values),
        ]
    )
    assert_allclose(estimated, true, atol=0.03)
    injection = -state.demand
    np.add.at(injection, system.terminals, state.generation)
    flows = state.voltage * np.conj(state.network.admittance() @ state.voltage)
    assert_allclose(flows, injection, atol=1e-4)


def test_reactances_are_estimated_with_honest_errors():
    network = system_of(CASE).network
    names = [f"B{bus}" for bus in network.buses] + [f"{a}-{b}" for a, b, _ in network.lines]
    scores, errors, planned = [], [], []
    for seed in range(4):
        truth = actual(seed, reactances=0.025)
        state = seen(record(truth, names, seed, bias=0.003)).state
        true = system_of(truth).network.parameters[:, 1]
        errors += [state.reactance / true - 1]
        planned += [network.parameters[:, 1] / true - 1]
        scores += [errors[-1] / np.sqrt(np.diag(state.covariance()))[: len(true)]]
    assert np.std(errors) < 0.92 * np.std(planned)
    assert 0.85 < np.std(scores) < 1.15


def test_it_learns_how_far_the_loads_are_off():
    near, far = (seen(record(actual(loads=x), TERMINALS)).state.spread for x in (0.03, 0.3))
    assert near < 0.05 < far


@pytest.mark.parametrize(("degrees", "atol"), [(30, 1e-9), (-120, 1e-9), (8, 0.01), (77, 0.01)])
def test_a_turned_pmu_is_turned_back(degrees, atol):
    frame = record(actual(), TERMINALS)
    observation = seen(turned(frame, ["va_G4", "ia_G4"], degrees))
    assert blamed(observation) == [("G4", "phase shift")]
    assert observation.faults[0].figures["degrees"] == pytest.approx(degrees, abs=0.6)
    assert_mended(observation, frame, atol)


def test_a_whole_substation_is_turned_back():
    frame = record(actual(), STATIONS)
    observation = seen(turned(frame, frame.filter(regex="a_(B2|2-)"), 30))
    assert blamed(observation) == sorted((site, "phase shift") for site in STATIONS[:5])
    assert_mended(observation, frame)


def test_swapped_labels_are_exchanged_and_voiced_once():
    frame = record(actual(), TERMINALS)
    other = {"G3": "G8", "G8": "G3"}
    swapped = frame.rename(columns=lambda name: name[:3] + other.get(name[3:], name[3:]))
    with pytest.warns(DataWarning, match="'G3' fit the network only as those of 'G8'"):
        (observation,) = observe(swapped[frame.columns], CASE)
    assert_mended(observation, frame)
    assert seen(observation.frame.iloc[10:]).faults == ()


@pytest.mark.parametrize(
    ("names", "inward"),
    [(HIGH_SIDES, HIGH_SIDES[1::2]), (STATIONS, ["2-3", "2-30", "6-7"]), (TERMINALS, ["G1", "G9"])],
)
def test_the_directions_of_currents_are_settled(names, inward):
    frame = record(actual(), names)
    observation = seen(turned(frame, [f"ia_{name}" for name in inward], 180))
    assert blamed(observation) == sorted((name, "reversed") for name in inward)
    assert_mended(observation, frame)


def test_a_current_on_another_base_is_named_with_its_ratio():
    frame = record(actual(), TERMINALS)
    (fault,) = seen(frame.assign(im_G4=frame["im_G4"] / 8)).faults
    assert (fault.site, fault.kind) == ("G4", "ratio")
    assert fault.figures["ratio"] == pytest.approx(1 / 8, rel=0.1)


def test_a_pmu_that_nothing_mends_is_left_out():
    frame = record(actual(), TERMINALS)
    frame = turned(frame.assign(vm_G4=frame["vm_G4"] * 0.85), ["ia_G4"], 47)
    observation = seen(frame.assign(im_G4=frame["im_G4"] * 0.5))
    assert blamed(observation) == [("G4", "mismatch")]
    assert (
        np.isnan(observation.voltage[:, 3]).all() and np.isfinite(observation.voltage[:, 4]).all()
    )


def test_a_clock_that_drifts_away_is_left_out_from_then_on():
    frame = record(actual(), TERMINALS, seconds=60)
    observation = seen(turned(frame, ["va_G4", "ia_G4"], 0.5 * np.maximum(frame.index - 40, 0)))
    assert blamed(observation) == [("G4", "clock drift")]
    assert observation.frame.loc[42:, "va_G4"].isna().all()
    pd.testing.assert_frame_equal(observation.frame.loc[:39], frame.loc[:39])


@pytest.mark.parametrize("line", [(3, 4), (21, 22), (28, 29)])
def test_an_outage_is_no_fault_of_a_pmu(line):
    observation = seen(record(actual(grid=CASE.without_line(*line)), TERMINALS))
    assert blamed(observation) == []
    assert observation.state.switched == [system_of(CASE).network.find(*line)]
    assert [doubt.kind for doubt in observation.state.doubts] == ["line out"]


def test_a_trip_within_the_record_leaves_the_state_before_it():
    before, after = (record(actual(grid=g), TERMINALS) for g in (CASE, CASE.without_line(21, 22)))
    observation = seen(pd.concat([before, after.set_axis(after.index + 2)]))
    assert blamed(observation) == [] and observation.state.switched == []
    assert len(observation.estimate(slice(60, None)).switched) == 1


def test_a_wrong_tap_is_no_fault_of_a_pmu():
    network = system_of(CASE).network
    parameters, branch = network.parameters.copy(), network.find(22, 35)
    parameters[branch, 3] *= 1.05
    tapped = replace(network, parameters=parameters)
    truth = actual(grid=changed(CASE, "", replace(system_of(CASE), network=tapped)))
    observation = seen(record(truth, [*TERMINALS, "B22"]))
    assert blamed(observation) == []
    assert observation.state.network.parameters[branch, 3] == pytest.approx(
        parameters[branch, 3], abs=0.01
    )


def test_a_current_gets_the_voltage_of_its_bus():
    observation = seen(record(CASE, HIGH_SIDES, bias=0))
    at = [site.name for site in observation.sites].index("22-35")
    power = np.mean(observation.voltage[:, at] * observation.current[:, at].conj())
    assert power.real == pytest.approx(-6.5, abs=0.01)


def test_another_nominal_frequency_is_refused():
    with pytest.raises(ValueError, match="nominal frequency is 50 Hz, but the grid's is 60 Hz"):
        observe(record(CASE, TERMINALS).assign(freq_G1=50.01), CASE)


def test_the_grid_tells_whether_a_voltage_is_line_to_line():
    system, kv = system_of(CASE), 13.8
    tables = {**system.tables, "bus": system.tables["bus"].assign(base_kv=kv)}
    grid = changed(CASE, "", replace(system, tables=tables))
    frame = record(grid, ["G3"], bias=0)
    true = per_unit(frame)["p_G3"]
    for volts in (kv, kv / 3**0.5):
        given = frame * [volts, 1, 100 / 3**0.5 / kv, 1]
        given.attrs["units"] = {"vm_G3": "kV", "im_G3": "kA"}
        np.testing.assert_allclose(per_unit(observe(given, grid)[0].frame)["p_G3"], true)


@pytest.mark.parametrize("part", "vi")
def test_one_phasor_of_two_sites_is_exchanged(part):
    frame = record(actual(), TERMINALS)
    one, other = ([f"{part}{form}_{site}" for form in "ma"] for site in ("G1", "G9"))
    observation = seen(frame.rename(columns=dict(zip(one + other, other + one, strict=True))))
    assert blamed(observation) == [("G1", "swapped"), ("G9", "swapped")]
    pd.testing.assert_frame_equal(observation.frame[frame.columns], frame)


def test_labels_that_are_exchanged_within_the_record():
    frame = record(actual(), TERMINALS, seconds=6)
    one, other = ([name for name in frame if name.endswith(site)] for site in ("G1", "G9"))
    spoilt = frame.copy()
    spoilt.loc[4:, one + other] = frame.loc[4:, other + one].to_numpy()
    observation = seen(spoilt)
    assert [(each.kind, each.start) for each in observation.faults] == [("swapped", 4.0)] * 2
    pd.testing.assert_frame_equal(observation.frame, frame)


def test_a_copy_of_another_sites_phasors_is_never_believed():
    frame = record(actual(), TERMINALS)
    copied = frame.assign(**{f"{q}_G3": frame[f"{q}_G2"] for q in ("vm", "va", "im", "ia")})
    observation = seen(copied)
    assert {site for site, _ in blamed(observation)} <= {"G2", "G3"}
    assert observation.frame["im_G3"].isna().all()
