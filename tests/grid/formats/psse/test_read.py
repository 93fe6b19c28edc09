import json
import pickle
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpmu.cli import main
from skpmu.datasets import make_ambient
from skpmu.exceptions import DataWarning
from skpmu.grid import Line, load_grid
from skpmu.io import ReadError


def loaded(*paths, **options):
    """The grid, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grid = load_grid(*paths, **options)
    caught = [warning for warning in caught if warning.category.__module__.startswith("skpmu")]
    assert {warning.category for warning in caught} <= {DataWarning}
    return grid, " ".join(str(warning.message) for warning in caught)


def assert_solved(example, *texts, atol=1e-8):
    grid, told = loaded(*example.write(*texts))
    assert_allclose(grid.voltages[list(example.voltage)], list(example.voltage.values()), atol=atol)
    assert "misses" not in told
    return grid, told


@pytest.mark.parametrize("version", [32, 33, 34, 35])
@pytest.mark.parametrize(("cw", "cz", "cm"), [(1, 1, 1), (2, 2, 2), (3, 3, 2), (3, 1, 1)])
def test_every_version_and_winding_code(example, version, cw, cz, cm):
    grid, _ = assert_solved(example, example.text(version, cw=cw, cz=cz, cm=cm, corrected=cz == 2))
    assert (grid.frequency, grid.base_mva) == (50, 100)
    assert grid.base_kv.dropna().to_dict() == example.kv


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: b"\xef\xbb\xbf" + text.encode() + b"\x1a",
        lambda text: text.replace("BUS 1", "Süd\x85").encode("latin-1"),
        lambda text: re.sub(r"(?<=\d),(?=[-\d])", " \t", text),
        lambda text: re.sub(r"'([^'\n]*)'(?=,)", r'"\1"', text.replace("O'H", "OH")).lower(),
        lambda text: text.replace("\n0 / END", "\n\n@! a comment\n 0 /END").removesuffix("Q\n"),
        lambda text: text.replace("\n3,'1',1,0,20", "\n'BUS 3       230.00','1',1,0,2.0D1"),
        lambda text: text.replace("0 / END OF SWITCHING DEVICE DATA\n", "").replace(
            "OF BRANCH DATA", "OF BRANCH DATA, BEGIN TRANSFORMER DATA"
        ),
    ],
)
def test_ways_of_saving(example, saved):
    assert_solved(example, saved(example.text(34)))


def test_machines_are_on_the_system_base_and_the_rest_is_listed(example):
    grid, told = assert_solved(example, None, example.dyr)
    assert grid.machine_buses.to_dict() == {"G1": 1, "G2": 5}
    assert grid.machine_ids.tolist() == ["1", "A"]
    assert_allclose(grid.inertia, np.array([4 * 2.5, 3 * 0.8]) / (50 * np.pi))
    assert_allclose(grid.damping, [1.5 * 2.5 / (100 * np.pi), 0])
    assert_allclose(grid.reactance, [0.3 / 2.5, 0.25 / 0.8])
    assert "netted as negative loads: '5 W'" in told
    assert all(note in told for note in pickle.loads(pickle.dumps(grid)).notes)
    with pytest.warns(DataWarning, match="no exciter"):
        assert len(grid.linearize(4)) == 7


@pytest.mark.parametrize(
    ("record", "inertia", "reactance"),
    [
        ("'GENCLS' A 5 0", 5, 0.4),
        ("'GENCLS' A 0 0", 1e6, 0.4),
        ("'genroe' 'a' 6 .1 1 .1 5 0 2 2 .35 .5 .2 .1 0 0", 5, 0.35),
        ("'GENSAE' A 6 .1 .1 5 0 2 2 .35 .2 .1 0 0", 5, 0.35),
        ("'GENTPJ1' A 6 .1 0 .1 5 0 2 2 .35 .5 .2 .2 .1 0 0 0", 5, 0.35),
        ("'USRMDL' A 'GENTPJU1' 1 1 0 16 6 1 6 .1 1 .1 5 0 2 2 .35 .5 .2 .2 .1 0 0 0", 5, 0.35),
    ],
)
def test_machine_models(example, record, inertia, reactance):
    grid, told = loaded(*example.write(dyr=f"{example.dyr}5 {record} /"))
    assert_allclose(grid.inertia["G2"] * 50 * np.pi, 0.8 * inertia)
    assert_allclose(grid.reactance["G2"], reactance / 0.8)
    assert "replace those on dyr line(s) '5'" in told


def test_a_step_up_in_the_generator_record_adds_to_the_reactance(example):
    raw = example.text().replace("250,0,0.4,0,0,1,", "250,0,0.4,0,0.1,1.05,")
    grid, told = assert_solved(example, raw, example.dyr)
    assert_allclose(grid.reactance["G1"], 0.4 * 1.05**2 / 2.5)
    assert "step-up" in told


def test_a_netted_generator_holds_its_voltage(example):
    dyr = "5 'GENCLS' A 3 0 /\n5 'GENCLS' W 3 0 /\n1 'USRMDL' 1 'MYWIND' 1 1 0 0 0 0 /"
    grid, told = assert_solved(example, None, dyr)
    assert "MYWIND (1)" in told
    heavier = grid.with_loading(load=1.02)
    assert_allclose(heavier.voltages[1], example.voltage[1])
    # Only if the slack's surplus went into the netted load are the machines at equilibrium.
    assert_allclose(heavier.angles, np.angle(heavier._system.point.emf), atol=1e-7)


def test_the_notes_name_all_that_the_warning_cuts_short(example):
    idle = [f"5,'{name}',0" for name in "BCDEFGH"]
    grid, told = loaded(*example.write(example.text(add={"generator": idle}), example.dyr))
    assert "'5 F' and more" in told
    assert grid.notes[0].endswith("'5 F', '5 G', '5 H'.")


def test_the_command_line_takes_a_raw_file_and_its_dyr(example, capsys):
    raw, dyr = example.write(dyr=example.dyr.replace("3.0,0,", "3.0,8,").replace("1.5", "8"))
    frame = make_ambient(loaded(raw, dyr)[0], duration=60, rate=25, random_state=0).frame
    frame.rename_axis("time").to_csv(record := raw.with_name("record.csv"))
    results = []
    for flags in (["--machines", str(dyr)], []):
        assert main(["analyze", str(record), "--grid", str(raw), *flags, "--json", "-"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert results[0]["topology"]["changed"] is False
    assert "'5 W'" in " ".join(results[0]["notes"])
    assert "dyr" in results[1]["topology"]["reason"]


def test_circuits_keep_their_numbers_and_their_shunts(example):
    grid, _ = loaded(*example.write())
    assert grid.outages() == [Line(2, 3, 2), Line(2, 3, 1)]
    assert grid.open_lines() == [Line(3, 2, 3)]
    assert grid.lines["x"].tolist()[:2] == [0.1, 0.15]
    change = (
        grid._system.network.admittance() - grid.without_line(2, 3, 2)._system.network.admittance()
    )
    assert_allclose(change.toarray()[1].sum(), 0.01 - 0.3j + 0.1j)
    same = grid.with_line(2, 3, 2, x=0.1)
    assert_allclose(same._system.network.stamps, grid._system.network.stamps)


def test_a_lone_circuit_needs_no_number(example):
    grid, _ = loaded(*example.write(example.text(add={"branch": ["2,4,'9',0,5"]})))
    assert Line(2, 4, 9) in grid.without_line(4, 2).open_lines()


def test_without_a_dyr_only_the_network_serves(example):
    grid, told = loaded(*example.write())
    assert (told, grid.has_dynamics, len(grid.machines)) == ("", False, 3)
    assert grid.loads == ["L2", "L3", "L4"]
    moved = grid.without_line(2, 3).with_loading(load=0.9)
    assert np.isfinite(moved._system.point.current).all()
    for use in (
        grid.state_matrix,
        grid.switched_jacobians,
        grid.load_sensitivity,
        grid.linearize,
        lambda: grid.inertia,
        lambda: grid.with_damping(1),
        lambda: make_ambient(grid),
    ):
        with pytest.raises(ValueError, match=r"no machine data .* dyr"):
            use()


@pytest.mark.parametrize(
    ("section", "rows"),
    [
        ("DC", ["'LINK',1,5,80,500", "2,1,20,5", "3,1,20,5"]),
        ("VSC", ["'LINK',1,0.7", "2,1,1", "3,2,1"]),
        ("MTDC", ["'LINK',2,1,0,1", "2,4", "3,4", "1,2"]),
        ("FACTS", ["'UPFC',2,3,1"]),
        ("GNE", ["'BOX','MODEL',2,2,3,1,0,0", "1,1,2", "0"]),
    ],
)
def test_converters_draw_what_the_stored_voltages_show(example, section, rows):
    raw = re.sub(r"\n(2,'1',1|3,,),", r"\n/", example.text(add={section: rows}))
    _, told = assert_solved(example, raw)
    assert "netted as loads, at buses '2', '3'" in told


def test_an_unsolved_case_warns(example):
    _, told = loaded(*example.write(example.text(add={"load": ["4,'2',1,1,1,15"]})))
    assert re.search(r"misses the stored voltages by up to .* degrees \(bus \d\)", told)


def test_a_flat_start_takes_the_set_points(example):
    raw = re.sub(r"(?m)^(\d,'BUS \d',[\d.]+,\d).*", r"\1", example.text())
    grid, told = loaded(*example.write(raw))
    assert_allclose(abs(grid.voltages[[1, 5]]), 1.1)
    assert "flat start" in told


def test_islands_idle_units_and_bus_ties(example):
    add = {
        "bus": ["6,'FAR',20,3", "7,'OFF',20,4", "8,'TIED',230,1,1,1,1,1.01,3"],
        "generator": ["6,'1',10", "7,'1',10", "3,'1',10"],
        "branch": ["2,7,'1',0,0.1", "2,8,'1',0,0"],
    }
    grid, told = assert_solved(example, example.text(add=add))
    assert grid.machine_buses.tolist() == [1, 5, 5]
    assert re.search("no AC path .*'6'.* type 1 are off.*'3 1'", told)


@pytest.mark.parametrize(("status", "bus"), [(2, 4), (3, 5), (4, 3)])
def test_one_winding_out(example, status, bus):
    add = {"branch": ["3,4,'1',0,0.05", "4,5,'1',0,0.05"]}
    raw = re.sub(r"(?m)^(3,4,5,.*),1$", rf"\1,{status}", example.text(add=add))
    grid, _ = loaded(*example.write(raw))
    assert grid.open_lines()[1:] == [Line(bus, 1_000_001)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0, 100.0, 33", "0, 100.0, 30", "Line 1, .* version 30"),
        ("0, 100.0, 33", "1, 100.0, 33", "Line 1, .* only changes"),
        ("0, 100.0, 33", "0, 100.0, 34", "Line "),
        ("'BUS 2',230", "'BUS 2',2x0", "Line 5, in the bus data: BASKV .*'2X0'"),
        ("'BUS 2',230", "'BUS 2,230", "Line 5 opens a quote"),
        ("2,'BUS 2'", "1,'BUS 2'", "Line 5, .* listed once"),
        ("3,'1',1,0,20", "9,'1',1,0,20", "Line 15, in the fixed shunt data: bus '9'"),
        ("3,'1',1,0,20", "3,'1',1,0,nan", "Line 15, .* BL"),
        ("5,'W'", "5,'A'", "Line 21, .* already has"),
        ("2,-3,'2'", "2,2,'2'", "Line 23, .* same bus"),
        ("1,2,0,'T1',1", "1,2,0,'T1',4", "Line 27, .* CW"),
    ],
)
def test_a_broken_raw_file_gets_its_line(example, old, new, message):
    with pytest.raises(ReadError, match=rf"^case\.raw: {message}"):
        load_grid(*example.write(example.text().replace(old, new)))


def test_a_raw_file_cut_short_is_refused_or_told(example):
    lines = example.text().splitlines()
    for n_lines in range(len(lines) - 2):
        try:
            _, told = loaded(*example.write("\n".join(lines[:n_lines])))
        except ReadError as error:
            told = str(error)
        assert re.search(r"[Ll]ine \d+", told)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1 0 4 /", "0.1 0 4", "Line 4, .* slash before GENSAL"),
        ("0.4/", "0.4", "Line 5: .* slash"),
        (" 0.7 0.05", " 0.7", "Line 2, .* needs 14 constants"),
        (" 4.0 ", " -4 ", "Line 2, .* H .* positive"),
        ("5,'GENSAL'", "6,'GENSAL'", "It has a machine record .* for 1 of"),
    ],
)
def test_a_broken_dyr_file_gets_its_line(example, old, new, message):
    with pytest.raises(ReadError, match=rf"^c\.dyr: {message}"):
        load_grid(*example.write(dyr=example.dyr.replace(old, new)))


@pytest.mark.parametrize(
    "name", ["kundur", "savnw", "nordic44", "npcc140", "wecc240", "activsg2000"]
)
def test_public_cases_agree_with_another_simulator(shared, name):
    folder = shared("formats/psse")
    truth = json.loads((folder / f"{name}.truth.json").read_text())
    grid, told = loaded(folder / f"{name}.raw", folder / f"{name}.dyr")
    assert ("misses" in told) == (name == "nordic44")
    flow = truth["power_flow"]
    expected = flow["vm"] * np.exp(1j * np.deg2rad(flow["va_deg"]))
    assert_allclose(grid.voltages[flow["bus"]], expected, atol=1e-4, rtol=0)
    values = np.linalg.eigvals(grid.state_matrix())
    values = values[(values.imag > 0.2 * np.pi) & (values.imag < 5 * np.pi)]
    modes = sorted(truth["classical"]["modes"], key=lambda mode: mode[1])
    assert_allclose(values[np.argsort(values.imag)], np.array(modes)[:, :2] @ [1, 1j], rtol=1e-4)


@pytest.mark.parametrize("name", ["three_winding", "ieee14_v35", "ieee14_blanks", "sample_v35"])
def test_public_cases_solve_to_their_stored_voltages(shared, name):
    assert "misses" not in loaded(shared("formats/psse") / f"{name}.raw")[1]
