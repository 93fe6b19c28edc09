import numpy as np
import pandas as pd
import pytest

from skpmu.grid import load_grid
from skpmu.grid._grid import system_of
from skpmu.grid._sites import place_sites

# Two machines feed a load over lossless lines, so each current is a voltage difference over jx.
TABLES = {
    "bus": "bus,type,Pd_mw,base_kv\n1,3,0,20\n2,2,0,230\n7,1,300,230\n",
    "branch": "from_bus,to_bus,x\n1,7,0.05\n7,2,0.1\n2,7,0.2\n",
    "gen": "bus,Pg_mw,Vset,H,xd_p\n1,0,1.02,4,0.1\n2,150,1.01,3,0.2\n",
}
KV = {"G1": 20, "B7": 230, "2-7": 230, "7-2-2": 230}


def write(folder, **changed):
    for name, text in (TABLES | changed).items():
        (folder / f"{name}.csv").write_text(text)
    return load_grid(folder)


@pytest.fixture
def grid(tmp_path):
    return write(tmp_path)


def truth(grid):
    v1, v2, v7 = system_of(grid).point.schedule.voltage
    return {
        "G1": (v1, (v1 - v7) / 0.05j),
        "B7": (v7, np.nan),
        "2-7": (np.nan, (v2 - v7) / 0.1j),
        "7-2-2": (v7, (v7 - v2) / 0.2j),
    }


def record(grid, volts=lambda kv: 1, amperes=lambda kv: 1):
    columns = {}
    for site, phasors in truth(grid).items():
        for part, phasor, base in zip("vi", phasors, (volts, amperes), strict=True):
            if np.isfinite(phasor):
                columns[f"{part}m_{site}"] = np.full(8, abs(phasor) * base(KV[site]))
                columns[f"{part}a_{site}"] = np.angle(phasor)
    return pd.DataFrame(columns)


def test_sites_are_placed_by_name(grid):
    placed = {site.name: site[1:] for site in place_sites(grid, record(grid)).sites}
    assert placed == {
        "G1": ("machine", 0, 0, None, None, True, True),
        "B7": ("bus", 2, None, None, None, True, False),
        "7-2-2": ("line", 2, None, 2, 1, True, True),
        "2-7": ("line", 1, None, 1, 1, False, True),
    }


def kiloamperes(kv):
    return 100 / (3**0.5 * kv)


@pytest.mark.parametrize(
    ("volts", "amperes"),
    [
        (lambda kv: 1, lambda kv: 1),
        (lambda kv: 1, lambda kv: 1e3 * kiloamperes(kv)),
        (lambda kv: kv, kiloamperes),
        (lambda kv: kv / 3**0.5, lambda kv: 1e3 * kiloamperes(kv)),
        (lambda kv: 1e3 * kv, lambda kv: 1e3 * kiloamperes(kv)),
        (lambda kv: 1e3 * kv / 3**0.5, kiloamperes),
    ],
)
def test_any_unit_becomes_per_unit(grid, volts, amperes):
    frame = record(grid, volts, amperes)
    placement = place_sites(grid, frame)
    expected = np.array([truth(grid)[site.name] for site in placement.sites]).T
    np.testing.assert_allclose(np.array(placement.phasors(frame))[:, 0], expected)


def test_an_open_line_does_not_change_the_unit(grid):
    frame = record(grid, lambda kv: kv, lambda kv: 1e3 * kiloamperes(kv)).assign(**{"im_2-7": 0.3})
    assert np.abs(place_sites(grid, frame).phasors(frame)[1][0, -1]) < 0.002


def test_own_names_are_mapped_or_left_out(grid):
    frame = record(grid).rename(columns=lambda name: name.replace("B7", "North"))
    with pytest.raises(ValueError, match=r"Site 'North' has no place .* sites=\{'North': None\}"):
        place_sites(grid, frame)
    assert place_sites(grid, frame, {"North": "B7"}).sites[1][:3] == ("North", "bus", 2)
    assert len(place_sites(grid, frame, {"North": None}).sites) == 3
    for place, cause in {"B9": "no bus 9", "2-7-3": "no line 2-7 circuit 3"}.items():
        with pytest.raises(ValueError, match=f"'North'.*{cause}"):
            place_sites(grid, frame, {"North": place})


def test_a_voltage_of_another_level_is_refused(grid):
    with pytest.raises(ValueError, match=r"vm_G1 is about 234\.6, .* 20 kV.* bus 1"):
        place_sites(grid, record(grid, lambda kv: 230))


def test_volts_need_base_voltages(tmp_path):
    grid = write(tmp_path, bus="bus,type,Pd_mw\n1,3,0\n2,2,0\n7,1,300\n")
    assert grid.base_kv.isna().all()
    assert len(place_sites(grid, record(grid)).sites) == 4
    with pytest.raises(ValueError, match=r"vm_G1 .* base_kv"):
        place_sites(grid, record(grid, lambda kv: kv))
