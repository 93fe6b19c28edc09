import pytest

from skpmu.datasets import make_detailed
from skpmu.grid import load_grid

SITES = ["B13", "13-11", "13-12", "B14", "14-5", "B18", "18-15", "18-16", "18-17"]


@pytest.fixture(scope="session")
def valley():
    return load_grid("valley")


@pytest.fixture(scope="session")
def recorded():
    """Three substations of a grid that is made from the valley."""

    def record(grid, **options):
        missing = grid.machines + grid.inverters
        defaults = {"duration": 300, "rate": 15, "sensor_bias": 0.003, "random_state": 0}
        return make_detailed(grid, sites=SITES, missing=missing, **defaults | options).frame

    return record
