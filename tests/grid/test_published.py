"""Model figures printed by Wang, Bialek and Turitsyn, by Sheng and Wang, by Wang and Turitsyn
and by Wang, and figures that a separate calculation got from the same tables."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpmu.datasets import make_ambient
from skpmu.grid import load_grid


def assert_printed(actual, printed, decimals):
    assert_allclose(actual, printed, rtol=0, atol=0.51 * 10.0**-decimals)


def stale_errors(before, after):
    """Percent errors in J and A of the old network at the new angles."""
    errors = []
    for method in ("jacobian", "state_matrix"):
        stale = getattr(before, method)("coi", angles=after.angles, papers=True)
        true = getattr(after, method)("coi", papers=True)
        errors.append(100 * np.linalg.norm(stale - true) / np.linalg.norm(true))
    return errors


def largest_stale_errors(before, after, count):
    error = before.jacobian("coi", angles=after.angles) - after.jacobian("coi")
    order = np.argsort(-np.abs(error.to_numpy()), axis=None)[:count]
    return [(i + 1, j + 1) for i, j in zip(*np.unravel_index(order, error.shape), strict=True)]


def eigenvalues(matrix):
    """Without the zero of the absolute angles."""
    values = np.linalg.eigvals(matrix)
    return values[np.abs(values) > 1e-4]


def test_nine_bus_matrices():
    grid = load_grid("wscc9_paper")
    assert_printed(grid.jacobian("coi"), [[8.053, 1.240], [2.802, 5.085]], 3)
    lower = [[-12.84, -1.98, -1, 0], [-8.25, -14.98, 0, -1]]
    assert_printed(grid.state_matrix("coi"), [[0, 0, 1, 0], [0, 0, 0, 1], *lower], 2)


def test_nine_bus_jacobian_without_eliminating_a_machine():
    grid = load_grid("wscc9_paper")
    K, M = grid.jacobian().to_numpy(), grid.inertia.to_numpy()
    centred = K - np.outer(M / M.sum(), K.sum(axis=0))
    assert_printed(centred[:2, :2], [[2.879, -1.562], [-1.589, 2.708]], 3)


def test_nine_bus_line_trip():
    before = load_grid("wscc9_paper")
    after = before.without_line(5, 7)
    assert_printed(after.jacobian("coi"), [[5.870, 1.770], [4.001, 4.291]], 3)
    assert_printed(before.jacobian("coi", angles=after.angles), [[7.338, 1.447], [2.831, 4.527]], 3)
    assert_printed(stale_errors(before, after), [22.62, 21.32], 2)


def test_nine_bus_reactance_change():
    before = load_grid("wscc9_paper")
    after = before.with_reactance({"G1": 0.1824})
    assert_printed(before.jacobian("coi", angles=after.angles), [[8.171, 1.239], [2.810, 5.150]], 3)
    # The paper's true Jacobian is 0.37 % from the model's, hence its 28.13 % for 28.20 %.
    true, printed = after.jacobian("coi"), np.array([[5.950, 0.968], [3.885, 5.168]])
    assert_printed(true, [[5.9432, 0.9490], [3.8970, 5.1906]], 4)
    assert_printed(100 * np.linalg.norm(true - printed) / np.linalg.norm(printed), 0.37, 2)
    assert_printed(stale_errors(before, after), [28.20, 22.37], 2)


def test_third_order_jacobian_of_equation_37():
    grid = load_grid("wscc9_paper_avr")
    block = grid.linearize(3, loads="power").loc[["omega_G2", "omega_G3"], ["delta_G2", "delta_G3"]]
    jacobian = -block.to_numpy() * grid.inertia[["G2", "G3"]].to_numpy()[:, None]
    assert_printed(jacobian, [[2.2847, -0.7941], [-0.8049, 1.8387]], 4)
    # The paper prints the last entry as 1.838, one unit short.
    assert_allclose(jacobian, [[2.285, -0.794], [-0.805, 1.838]], rtol=0, atol=1e-3)
    simulated = make_ambient(grid, order=3, loads="power", duration=1).jacobian
    assert_allclose(simulated.iloc[1:, 1:], jacobian)


def test_39_bus_double_trip():
    before = load_grid("ieee39_paper")
    after = before.without_line(1, 2).without_line(2, 25)
    assert_printed(stale_errors(before, after), [18.90, 18.58], 2)
    assert set(largest_stale_errors(before, after, 4)) == {(1, 1), (8, 8), (8, 1), (1, 8)}


def test_39_bus_single_trip():
    before = load_grid("ieee39_paper")
    after = before.without_line(22, 23)
    assert_printed(stale_errors(before, after), [16.44, 17.90], 2)
    assert set(largest_stale_errors(before, after, 4)) == {(6, 6), (6, 7), (7, 6), (7, 7)}


def test_39_bus_damping_of_table_one():
    grid = load_grid("ieee39_paper_damping")
    printed = [11.88, 8.57, 10.13, 8.09, 7.36, 9.85, 7.47, 6.88, 14.64, 21.22]
    assert_printed(grid.damping, printed, 2)
    assert not np.linalg.eigvals(grid.state_matrix("coi", papers=True)).imag.any()


def test_critical_eigenvalue():
    def real_eigenvalues(name, **options):
        grid = load_grid(name).without_line(2, 25).without_line(1, 39)
        values = eigenvalues(grid.state_matrix(**options))
        return values[values.imag == 0].real

    papers = {"reference": "coi", "papers": True}
    assert_printed(real_eigenvalues("ieee39_paper_stability", **papers).max(), -0.6807, 4)
    assert_printed(real_eigenvalues("ieee39_paper_stability").max(), -0.316, 3)
    exact = real_eigenvalues("ieee39_paper_stability", reference="coi", keep_speed=True)
    assert_printed(exact.max(), -0.316, 3)
    assert real_eigenvalues("ieee39_paper", **papers).size == 0


def test_stressed_39_bus_loses_its_equilibrium():
    grid = load_grid("ieee39_paper_stability").without_line(1, 2).without_line(2, 25)
    with pytest.raises(ValueError, match="lost its equilibrium"):
        grid.state_matrix("coi", papers=True)


@pytest.mark.parametrize("ratio", [0, 1])
def test_145_bus_trip(ratio):
    grid = load_grid("ieee145")
    grid = grid.with_damping(ratio * grid.inertia)
    assert_printed(stale_errors(grid, grid.without_line(117, 118)), [12.42, 25.09], 2)


def test_145_bus_variant():
    grid = load_grid("ieee145_pst")
    assert_printed(stale_errors(grid, grid.without_line(117, 118))[1], 25.05, 2)
    values = eigenvalues(grid.state_matrix())
    assert_printed(values.real.max(), -0.019, 3)
    ratios = 100 * (-values.real / np.abs(values))[values.imag > 0]
    assert_printed(ratios.min(), 0.18, 2)
    assert_printed(ratios.max(), 12.7, 1)


def test_load_voltages():
    frame = make_ambient("wscc9_paper_load", duration=1, noise_p=0, noise_q=0).frame
    voltages = frame[["vm_L5", "vm_L6", "vm_L8"]].mean()
    assert_printed(voltages, [0.9956, 1.0127, 1.0159], 4)
    # Wang prints the sample means of a noisy record.
    assert_allclose(voltages, [0.9952, 1.0126, 1.0155], rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("name", "band"),
    [
        ("wscc9", [1.38, 2.13]),
        ("wscc9_paper", [0.50, 0.68]),
        ("ieee39", [0.62, 1.55]),
        ("ieee145", [0.30, 3.03]),
    ],
)
def test_undamped_modes(name, band):
    values = np.linalg.eigvals(load_grid(name).with_damping(0).state_matrix("coi"))
    hertz = np.abs(values.imag) / (2 * np.pi)
    assert_printed([hertz.min(), hertz.max()], band, 2)


@pytest.mark.parametrize("name", ["wscc9", "ieee39"])
def test_two_axis_models_are_stable(name):
    assert eigenvalues(load_grid(name).linearize(4)).real.max() < 0


def check_unstable_until_damped(grid, rightmost):
    assert_printed(eigenvalues(grid.linearize(4)).real.max(), rightmost, 2)
    assert eigenvalues(grid.with_damping(grid.inertia).linearize(4)).real.max() < 0


def test_detailed_145_bus_is_unstable():
    check_unstable_until_damped(load_grid("ieee145_pst"), 0.04)


def test_39_bus_is_unstable_without_stabilisers(shared, tmp_path):
    for name in ("bus", "branch", "gen", "exciter", "governor"):
        shutil.copyfile(shared(f"cases/ieee39/{name}.csv"), tmp_path / f"{name}.csv")
    check_unstable_until_damped(load_grid(tmp_path), 0.19)
