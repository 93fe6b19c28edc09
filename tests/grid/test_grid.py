import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skpmu.datasets import make_ambient
from skpmu.grid import Line, load_grid


@pytest.fixture
def grid():
    return load_grid("ieee39_paper")


def test_changes_leave_the_old_grid_alone(grid):
    before = grid.state_matrix()
    changed = [
        grid.without_line(22, 23),
        grid.with_line(22, 23, x=0.05),
        grid.with_reactance({"G1": 0.1}),
        grid.with_damping({"G3": 2.0}),
        grid.with_loading(load={"L4": 1.2}),
        grid.with_loading(dispatch=0.95),
    ]
    for other in changed:
        assert np.abs(other.state_matrix() - before).max(axis=None) > 0.01
    for values in (grid.inertia, grid.damping, grid.reactance, grid.angles, grid.lines["x"]):
        values.iloc[0] = 7
    grid.machines.clear()
    assert_frame_equal(pickle.loads(pickle.dumps(grid)).state_matrix(), before)
    with pytest.raises(AttributeError):
        grid.name = "other"


def test_copies_and_repr(grid):
    tripped = grid.without_line(23, 22)
    assert repr(tripped) == "<Grid ieee39_paper: 39 buses, 10 machines, 22-23 out>"
    size = len(pickle.dumps(tripped))
    tripped.switched_jacobians()
    assert len(pickle.dumps(tripped)) < 1.05 * size
    for copy in (deepcopy(tripped), pickle.loads(pickle.dumps(tripped))):
        assert_frame_equal(copy.jacobian(), tripped.jacobian())


def test_closing_a_line_undoes_its_trip(grid):
    tripped = grid.without_line(22, 23)
    assert tripped.open_lines() == [Line(22, 23)]
    assert_frame_equal(tripped.with_line(22, 23).jacobian(), grid.jacobian())


def test_a_huge_reactance_is_an_open_transformer(grid):
    assert_allclose(
        grid.with_line(12, 13, x=1e9).jacobian(), grid.without_line(12, 13).jacobian(), atol=1e-8
    )


@pytest.mark.parametrize("name", ["wscc9", "ieee39", "ieee145"])
def test_outages_are_the_lines_that_split_nothing(name):
    grid = load_grid(name)
    network = grid.without_line(*grid.outages()[0])._system.network
    splits = [
        bool(network.switched(branch, closed=False).cut_off_buses())
        for branch in range(len(network.lines))
    ]
    assert network.bridges.tolist() == splits


@pytest.mark.parametrize(("name", "count"), [("wscc9", 6), ("ieee39", 35)])
def test_outages_are_the_lines_that_island_nothing(name, count):
    grid = load_grid(name)
    assert len(grid.outages()) == count
    for line in grid.lines[["from_bus", "to_bus", "circuit"]].itertuples(index=False):
        if line not in grid.outages():
            with pytest.raises(ValueError, match="islands buses"):
                grid.without_line(*line)


@pytest.mark.parametrize(("name", "out"), [("ieee39_paper", (22, 23)), ("ieee145", (117, 118))])
def test_switched_jacobians_equal_those_of_the_switched_grids(name, out):
    grid = load_grid(name).without_line(*out)
    angles = grid.angles + np.random.default_rng(0).normal(0, 0.02, len(grid.machines))
    lines = grid.outages()[::12] + [line for line in grid.outages() if line.circuit > 1][:3]
    expected = [grid.without_line(*line).jacobian(angles=angles) for line in lines]
    expected.append(grid.with_line(*out).jacobian(angles=angles))
    actual = grid.switched_jacobians([*lines, out], angles=angles)
    assert_allclose(actual, expected, atol=1e-6)
    assert len(grid.switched_jacobians()) == len(grid.outages())


@pytest.mark.parametrize("reference", ["coi", "G3"])
def test_referenced_matrices_keep_the_modes(reference):
    grid = load_grid("ieee39_paper_stability").without_line(22, 23)
    absolute = np.sort_complex(np.linalg.eigvals(grid.state_matrix()))[:-1]
    referenced = np.linalg.eigvals(grid.state_matrix(reference, keep_speed=True))
    assert_allclose(np.sort_complex(referenced), absolute, atol=1e-9)


def test_jacobian_against_a_reference_machine(grid):
    K, M = grid.jacobian().to_numpy(), grid.inertia.to_numpy()
    expected = (K - np.outer(M / M[0], K[0]))[1:, 1:]
    jacobian = grid.jacobian("G1")
    assert_allclose(jacobian, expected)
    assert jacobian.index[0] == jacobian.columns[0] == "delta_G2@G1"


def test_load_sensitivity_is_the_simulated_input(grid):
    data = make_ambient(grid, duration=1, noise_at="loads", noise=1.0, engine="linear")
    simulated = -data.input_matrix.iloc[10:].mul(grid.inertia.to_numpy(), axis=0)
    assert_allclose(grid.load_sensitivity(), simulated, atol=1e-8)
    assert (grid.load_sensitivity().sum().drop(["L9", "L12"]) > 0).all()


@pytest.mark.parametrize("form", ["array", "mapping", "absolute", "wrapped", "coi", "machine"])
def test_every_form_of_measured_angles(grid, form):
    target = grid.without_line(1, 2).angles
    rng = np.random.default_rng(0)
    rows = target.to_numpy() + np.linspace(0, 40, 50)[:, None]
    frame = pd.DataFrame(rows, columns="delta_" + target.index)
    centre = frame @ grid.inertia.to_numpy() / grid.inertia.sum()
    angles = {
        "array": target.to_numpy() + 5,
        "mapping": dict(target[::-1]),
        "absolute": frame.mask(rng.random(frame.shape) < 0.2).assign(omega_G1=0.0, other="text"),
        "wrapped": (frame + np.pi) % (2 * np.pi) - np.pi,
        "coi": frame.sub(centre, axis=0).drop(columns="delta_G10").add_suffix("@coi"),
        "machine": frame.sub(frame["delta_G4"], axis=0).drop(columns="delta_G4").add_suffix("@G4"),
    }[form]
    assert_allclose(grid.jacobian(angles=angles), grid.jacobian(angles=target), atol=1e-10)


def test_machines_without_a_pmu_are_filled_from_the_model(grid):
    shifted = (grid.angles + 3).drop(["G1", "G8"])
    assert_allclose(grid.jacobian(angles=shifted), grid.jacobian(), atol=1e-10)

    moved = grid.with_loading(dispatch={"G6": 0.8}).angles
    full = grid.jacobian(angles=moved)
    filled = np.linalg.norm(grid.jacobian(angles=moved.drop("G7")) - full)
    assert filled < 0.2 * np.linalg.norm(grid.jacobian() - full)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.without_line(1, 5), "no line 1-5. Lines at bus 1: 1-2, 1-39"),
        (lambda g: g.without_line(1, 2, 2), "no line 1-2 circuit 2"),
        (lambda g: g.without_line(1, 2).without_line(2, 1), "already out"),
        (lambda g: g.without_line(1, 2).without_line(1, 39), r"islands buses \[1\]"),
        (lambda g: g.switched_jacobians([(2, 30)]), "islands"),
        (lambda g: g.with_line(1, 2, x=0), "x must be"),
        (lambda g: g.with_loading(load=4), "power flow does not converge"),
        (lambda g: g.with_reactance({"G9": 3.0}).angles, "lost its equilibrium"),
        (lambda g: g.with_reactance({"G9": 0}), "reactance must be positive"),
        (lambda g: g.with_damping({"G11": 1}), "damping names 'G11'"),
        (lambda g: g.with_damping(-1), "damping must be"),
        (lambda g: g.with_damping(0).without_line(1, 2).linearize(3), "zero damping"),
        (lambda g: g.jacobian("G11"), "reference='G11'"),
        (lambda g: g.jacobian(angles=[0, 1]), "10 machines"),
        (lambda g: g.jacobian(angles={"A": 0}), "does not have"),
        (lambda g: g.jacobian(angles={"G1": np.nan}), "at least one machine"),
        (lambda g: g.jacobian(angles=pd.DataFrame({"va_G1": [0.0]})), "delta_<machine>"),
        (lambda g: g.jacobian(angles=pd.DataFrame({"delta_G1": []})), "at least one machine"),
        (lambda g: g.state_matrix("coi", papers=True, keep_speed=True), "no common speed"),
        (lambda g: g.linearize(5), "order must be"),
        (lambda g: g.linearize(loads="dynamic"), "dynamic_load table"),
        (lambda g: load_grid("ieee145").linearize(3), "needs xd, xq and Td0_p"),
    ],
)
def test_errors(grid, call, message):
    with pytest.raises(ValueError, match=message):
        call(grid)
