import numpy as np
import pytest

from skpmu.datasets import LineTrip, make_detailed
from skpmu.exceptions import DataWarning
from skpmu.grid import load_grid
from skpmu.hybrid._terminals import read_terminals
from skpmu.numerics._disturbances import UNDISTURBED

pytestmark = pytest.mark.filterwarnings("error")
GRID = load_grid("wscc9")


@pytest.fixture(scope="module")
def record():
    return make_detailed(GRID, duration=60, random_state=0).frame


def read(frame, grid=GRID, **options):
    return read_terminals(frame, grid, "Owner", **options)


@pytest.mark.parametrize("grid", [GRID, None])
def test_the_means_are_the_power_flows(record, grid):
    terminals = read(record, grid)
    assert terminals.names == ["G1", "G2", "G3"]
    # Anderson and Fouad's power flow.
    np.testing.assert_allclose(
        terminals.power, [0.716 + 0.27j, 1.63 + 0.067j, 0.85 - 0.109j], atol=0.01
    )
    np.testing.assert_allclose(terminals.voltage, [1.04, 1.025, 1.025], atol=1e-3)


@pytest.mark.parametrize("grid", [GRID, None])
def test_a_reversed_current_is_put_right(record, grid):
    with pytest.warns(DataWarning, match="'G2' .* sign was reversed"):
        terminals = read(record.assign(ia_G2=record["ia_G2"] + np.pi), grid)
    np.testing.assert_allclose(terminals.records, read(record).records, atol=1e-9)


def test_a_current_on_the_machines_base_is_put_right(record):
    with pytest.warns(DataWarning, match="'G2' is about 0.52"):
        terminals = read(record.assign(im_G2=record["im_G2"] / 1.92))
    assert terminals.power[1].real == pytest.approx(1.63, rel=0.02)


def test_another_dispatch_is_no_wrong_base():
    grid = GRID.with_loading(dispatch={"G2": 0.5, "G3": 1.6})
    terminals = read(make_detailed(grid, duration=40, random_state=0).frame)
    assert terminals.power[1].real == pytest.approx(0.815, abs=0.01)


def test_a_machine_that_is_off_is_left_out(record):
    noise = np.random.default_rng(0).normal(size=(2, len(record)))
    with pytest.warns(DataWarning, match="'G3' carry no current"):
        terminals = read(record.assign(im_G3=1e-4 * np.abs(noise[0]), ia_G3=3 * noise[1]), None)
    assert (terminals.names, terminals.off) == (["G1", "G2"], ["G3"])


def test_a_disturbance_and_what_follows_it_are_left_out():
    frame = make_detailed(GRID, duration=60, events={42: LineTrip(5, 7)}, random_state=0).frame
    with pytest.warns(DataWarning, match="1 disturbance"):
        terminals = read(frame)
    assert 38 < terminals.seconds[0] < 42


def test_a_spike_is_bridged(record):
    frame = record.copy()
    frame.loc[frame.index[900], "vm_G1"] = 1.3
    with pytest.warns(DataWarning, match="'vm_G1' had spikes"):
        fourier = read(frame).fourier([0]).within(np.array([0, 10]))
    clean = read(record).fourier([0]).within(np.array([0, 10])).values
    assert np.linalg.norm(fourier.values[..., 1] - clean[..., 1]) < 0.05 * np.linalg.norm(
        clean[..., 1]
    )


def test_a_dead_pmu_is_left_out(record):
    with pytest.warns(DataWarning, match="'G1' lack 30 s"):
        assert read(record.assign(im_G1=np.nan)).names == ["G2", "G3"]


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (lambda frame: frame.drop(columns="ia_G2"), {}, "lacks the column.*ia_G2"),
        (lambda frame: frame.iloc[:600], {}, "30 s of ambient data"),
        (lambda frame: frame, {"window": 20}, "30 s of ambient data"),
        (lambda frame: frame.iloc[::15], {}, "2 frames/s"),
        (lambda frame: frame.to_numpy(), {"dt": 0.1}, "needs the columns vm_<site>"),
        (lambda frame: frame, {"sites": {"G1": "G2"}}, "stand for one machine"),
        (
            lambda frame: frame.rename(columns=lambda c: c.replace("G1", "X")),
            {},
            "'X' has no place",
        ),
    ],
)
def test_unusable_input_names_its_cause(record, edit, options, message):
    with pytest.raises(ValueError, match=message):
        read(edit(record), **options)


def test_a_stretch_that_was_cleared_is_not_searched_again(record, monkeypatch):
    monkeypatch.setattr("skpmu.hybrid._terminals.interruptions", None)
    cleared = record.copy()
    cleared.attrs[UNDISTURBED] = True
    assert read(cleared).names == ["G1", "G2", "G3"]
