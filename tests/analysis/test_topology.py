from types import SimpleNamespace

from skpmu.analysis import analyze
from skpmu.datasets import LineTrip, LoadStep, make_detailed
from skpmu.grid import load_grid

GRID = load_grid("ieee39")


def verdict(actual, recast=lambda frame: frame, **options):
    frame = make_detailed(actual, duration=6, sensor_bias=0.003, random_state=0, **options).frame
    analysis = analyze(recast(frame), GRID)
    return SimpleNamespace(**analysis.topology, doubts=analysis.doubts)


def test_a_load_step_leaves_the_grid_intact_and_blind_spots_are_named():
    result = verdict(GRID, events={3: LoadStep(bus=20, change=0.1)})
    assert (result.changed, result.evidence) == (False, "network")
    assert result.events[["time", "kind", "bus"]].to_numpy().tolist() == [[3, "load", 20]]
    assert "12-11" in result.caveat


def test_a_line_that_was_out_and_one_that_trips():
    result = verdict(GRID.without_line(3, 4))
    assert (result.changed, result.onsets) == (True, ())
    assert result.lines.iloc[0, :2].tolist() == [3, 4]
    result = verdict(GRID, events={3: LineTrip(22, 23)})
    assert (result.changed, result.onsets) == (True, (3,))
    assert result.lines.iloc[0, :2].tolist() == [22, 23]


def test_sites_without_a_place():
    result = verdict(GRID, lambda f: f.rename(columns=lambda c: c.replace("G3", "North")))
    assert "unplaced sites" in [doubt.kind for doubt in result.doubts]
    assert result.changed is False
    result = verdict(GRID, lambda f: f.rename(columns=lambda c: c.replace("G", "Unit")))
    assert result.changed is None
    assert "sites={'Unit1': 'B5'}" in result.reason
