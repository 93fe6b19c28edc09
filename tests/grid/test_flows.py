from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skpmu.grid._flows import branch_flows, flow_jacobian, series_flows, with_series_errors
from skpmu.grid._network import Network

VOLTAGE = np.array([1.02, 0.97, 1.05]) * np.exp([0.1j, -0.2j, 0.3j])


@pytest.fixture
def network():
    bus = pd.DataFrame({"bus": [1, 2, 3], "Gs_mw": [0, 3, 0], "Bs_mvar": [0, 20, -5]})
    columns = ["from_bus", "to_bus", "r", "x", "b", "tap", "shift_deg", "status"]
    rows = [(1, 2, 0.01, 0.1, 0.2, 0, 0, 1), (3, 2, 0.02, 0.2, 0.1, 1.05, 10, 1)]
    branch = pd.DataFrame([*rows, (1, 3, 0, 0.3, 0, 0, 0, 0)], columns=columns)
    return Network.from_tables(bus, branch, 100)


def test_the_jacobian_is_the_slope_of_the_bus_powers(network):
    demand, exponents = np.array([0, 1 + 0.4j, 0.5 - 0.1j]), 1.3 + 2.5j

    def power(change):
        voltage = VOLTAGE * np.exp(change[1::2] + 1j * change[::2])
        rise = np.abs(voltage / VOLTAGE)
        load = demand.real * rise**exponents.real + 1j * demand.imag * rise**exponents.imag
        return (voltage * np.conj(network.admittance() @ voltage) + load).view(float)

    slopes = np.transpose([(power(step) - power(-step)) / 2e-6 for step in 1e-6 * np.eye(6)])
    assert_allclose(flow_jacobian(network, VOLTAGE, demand, exponents).toarray(), slopes, atol=1e-7)


def test_an_error_of_the_series_admittance_scales_the_series_flow(network):
    network, errors = replace(network, closed=np.ones(3, bool)), np.array([0.1, -0.2 + 0.05j, 0.3])
    before, after = (
        branch_flows(each, VOLTAGE)[0] for each in (network, with_series_errors(network, errors))
    )
    assert_allclose(after - before, errors.conj()[:, None] * series_flows(network, VOLTAGE))
