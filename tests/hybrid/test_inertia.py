import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from sklearn.base import clone

from skpmu import InertiaEstimator, LyapunovJacobian
from skpmu.datasets import Forcing, LoadStep, make_detailed, make_wscc9
from skpmu.exceptions import DataWarning, EstimateWarning
from skpmu.metrics import relative_error
from skpmu.preprocessing import Decimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FEW = "_G[2-4]$"


@pytest.fixture(scope="module")
def data():
    return make_detailed(duration=240, turbine_noise=0, sensor_bias=0.003, random_state=0)


@pytest.fixture(scope="module")
def few(data):
    return data.frame.filter(regex=FEW)


@pytest.fixture(scope="module")
def model(data, few):
    return InertiaEstimator(data.grid).fit(few)


def errors(model, truth):
    return (model.inertia_ / truth - 1).dropna().abs()


def covered(model, truth):
    return ((model.inertia_ - truth).dropna().abs() < 1.96 * model.inertia_se_).mean()


@pytest.mark.parametrize("has_grid", [False, True])
def test_detailed_machines(data, has_grid):
    model = InertiaEstimator(data.grid if has_grid else None).fit(data.frame)
    assert errors(model, data.inertia).median() < 0.015
    assert covered(model, data.inertia) >= 0.85
    assert (model.inertia_se_ / model.inertia_).median() < 0.03
    assert abs(model.total_inertia_ - data.inertia.sum()) < 1.96 * model.total_inertia_se_
    assert model.machines_["H"].notna().all() == has_grid


@pytest.mark.parametrize(
    ("name", "hertz", "bound"), [("ieee39", 60, 0.015), ("kundur", 50, 0.015), ("ieee14", 60, 0.04)]
)
def test_third_party_machines(shared, name, hertz, bound):
    frame = pd.read_parquet(shared(f"detailed/{name}/ambient.parquet"))
    truth = pd.read_csv(shared(f"detailed/{name}/gen.csv"))["H"].to_numpy()
    machines = InertiaEstimator(nominal_frequency=hertz).fit(frame).machines_
    assert np.median(np.abs(machines["H"] / truth - 1)) < bound
    assert np.mean(np.abs(machines["H"] - truth) < 1.96 * machines["H_se"]) >= 0.8


def test_turbine_noise_needs_the_grid_or_is_owned_up_to():
    data = make_detailed(turbine_noise=1e-3, pmu_filter="M", random_state=0)
    model = InertiaEstimator(data.grid).fit(data.frame)
    assert errors(model, data.inertia).median() < 0.04
    assert covered(model, data.inertia) >= 0.85
    # The spectrum 1 / (1 + (ω / 2)²) has 0.87 of its power in the band. G3 delivers 6.5 p.u.
    assert_allclose(model.machines_.loc["G3", "turbine_noise"], 6.5e-3 * 0.87**0.5, rtol=0.1)
    with pytest.warns(EstimateWarning, match="turbine may be noisy.*or the grid"):
        alone = InertiaEstimator().fit(data.frame.filter(regex=FEW))
    assert covered(alone, data.inertia) == 1


def test_the_grid_lends_no_machine_data_to_a_machine_with_a_pmu(data, few, model):
    wrong = data.grid.with_reactance({"G2": 0.2, "G3": 0.01}).with_damping(1.0)
    assert_allclose(InertiaEstimator(wrong).fit(few).inertia_, model.inertia_, rtol=2e-3)
    assert model.unmeasured_ == ["G1", "G5", "G6", "G7", "G8", "G9", "G10"]
    assert_allclose(model.machines_["H"], [30.3, 35.8, 28.6], rtol=0.04)


def test_classical_machines_feed_the_papers_estimators():
    options = {"engine": "linear", "phasors": True, "random_state": 0}
    data = make_wscc9(**options)  # all noise is the turbines' own, which is the hardest case
    assert covered(InertiaEstimator(data.grid).fit(data.frame), data.inertia) == 1
    driven = make_wscc9(noise_at="loads", correlation_time=0.5, **options)
    model = InertiaEstimator().fit(driven.frame)
    jacobians = [
        LyapunovJacobian(inertia).fit(data.frame).jacobian_
        for inertia in (model.inertia_, data.inertia)
    ]
    assert relative_error(*jacobians) < 0.01


def test_a_governor_that_acts_as_inertia_is_covered_and_warned_of():
    data = make_detailed("wscc9", random_state=0)
    with pytest.warns(EstimateWarning, match="'G3' is uncertain"):
        model = InertiaEstimator(data.grid).fit(data.frame)
    assert covered(model, data.inertia) == 1
    assert errors(model, data.inertia)["G2"] < 0.03


def test_a_machine_that_is_forced():
    forcing = Forcing("G3", 0.7, 0.05)
    data = make_detailed(duration=240, forcing=forcing, random_state=0)
    with pytest.warns(DataWarning, match="forced oscillation at 0.70 Hz .* of 'G3'\\."):
        model = InertiaEstimator(data.grid).fit(data.frame.filter(regex=FEW))
    assert errors(model, data.inertia).max() < 0.04


def test_without_a_grid_names_tell_lines_and_loads_and_freq_tells_h():
    data = make_detailed(
        duration=120, turbine_noise=0, phasors=True, sites=["L4", "B4", "4-5"], random_state=0
    )
    frame = data.frame.filter(regex="_(G3|L4|B4|4-5)$")
    model = InertiaEstimator().fit(frame)
    assert model.nominal_frequency_ == 60
    assert model.machines_["H"].to_dict() == pytest.approx({"G3": 35.8}, rel=0.05)
    unnamed = frame.rename(
        columns=lambda c: c.replace("L4", "Mill").replace("4-5", "Tie").replace("B4", "Tie")
    )
    unnamed["ia_Tie"] += np.pi
    with pytest.warns(EstimateWarning, match="'Mill', 'Tie' determine no inertia"):
        mixed = InertiaEstimator().fit(unnamed)
    assert mixed.unmeasured_ == ["Mill", "Tie"]
    assert mixed.total_inertia_ == pytest.approx(model.total_inertia_, rel=0.01)
    with pytest.raises(ValueError, match="'Mill' determine no inertia"):
        InertiaEstimator(sites={"G3": None, "Tie": None}).fit(unnamed)


def test_shared_habits(data, few, model):
    assert_series_equal(pickle.loads(pickle.dumps(model)).inertia_, model.inertia_)
    named = few.rename(columns=lambda c: c.replace("G3", "North")).reset_index(drop=True)
    other = clone(model).set_params(sites={"North": "G3"}, dt=1 / 30).fit(named)
    assert_allclose(other.inertia_, model.inertia_, rtol=1e-3)
    latest = clone(model).set_params(window=100).fit(few)
    assert_allclose(latest.inertia_, clone(model).fit(few.iloc[-3000:]).inertia_, rtol=1e-3)
    halves = clone(model).fit([few.iloc[:3600], few.iloc[3600:]])
    assert_allclose(halves.inertia_, model.inertia_, rtol=0.02)


def test_gaps_and_one_long_outage(few, model):
    frame = few.copy()
    frame[np.random.default_rng(0).random(len(frame)) < 0.03] = np.nan
    frame.loc[60.0:, frame.columns.str.endswith("G2")] = np.nan
    gappy = clone(model).fit(frame)
    assert_allclose(gappy.inertia_, model.inertia_, rtol=0.04)
    assert_allclose(gappy.inertia_se_["G3"], model.inertia_se_["G3"], rtol=0.15)


def test_input_that_is_put_right(data, few, model):
    with pytest.warns(DataWarning, match="'G3' is counted in the opposite direction"):
        turned = clone(model).fit(few.assign(ia_G3=few["ia_G3"] + np.pi))
    assert_allclose(turned.inertia_, model.inertia_, rtol=1e-3)
    with pytest.warns(DataWarning, match="'G4' carry no current"):
        running = InertiaEstimator().fit(few.assign(im_G4=0.0))
    assert list(running.inertia_.index) == ["G2", "G3"]
    events = {90: LoadStep(4, 0.5)}
    stepped = make_detailed(duration=120, events=events, engine="linear", random_state=0)
    with pytest.warns(DataWarning, match="disturbance"):
        assert covered(clone(model).fit(stepped.frame.filter(regex=FEW)), data.inertia) == 1


def test_input_that_is_refused_or_doubted(data, few, model):
    with pytest.raises(ValueError, match="ia_G3"):
        clone(model).fit(few.drop(columns="ia_G3"))
    with pytest.warns(DataWarning, match="'G3' is over 200 p.u."):
        InertiaEstimator().fit(few.assign(im_G3=few["im_G3"] * 2600))
    with pytest.raises(ValueError, match="frames/s"):
        clone(model).fit(few.iloc[::30])
    with pytest.raises(ValueError, match="30 s of ambient data"):
        clone(model).fit(few.iloc[:300])
    with pytest.raises(ValueError, match="nominal_frequency"):
        InertiaEstimator(nominal_frequency=-50).fit(few)


@pytest.mark.parametrize("seed", range(3))
def test_aliases_at_ten_frames_a_second_stay_within_the_errors(seed):
    data = make_detailed("wscc9", duration=600, rate=10, pmu_filter="P", random_state=seed)
    with pytest.warns(EstimateWarning, match="uncertain"):
        model = InertiaEstimator(data.grid).fit(data.frame)
    assert (abs(model.inertia_ - data.inertia) < 3 * model.inertia_se_).all()


def test_a_lower_rate_needs_a_filter():
    data = make_detailed("valley", duration=600, random_state=0)
    with pytest.raises(ValueError, match="without an anti-alias filter"):
        InertiaEstimator(data.grid).fit(data.frame.iloc[::5])
    model = InertiaEstimator(data.grid).fit(Decimate(6).fit_transform(data.frame))
    assert_allclose(model.inertia_[data.inertia.index], data.inertia, rtol=0.06)
