import numpy as np
import pandas as pd
import pytest

from skpmu.grid._grid import system_of


def _power_flow_record(
    grid, seed=0, *, level=1.0, spread=0.05, bias=0.003, sites=None, errors=None
):
    """Two seconds of phasors from PYPOWER's solution, at a moved operating point.

    `errors` seeds the sensors' biases, which are otherwise the record's own.
    """
    rng = np.random.default_rng(seed)
    biases = rng if errors is None else np.random.default_rng(errors)
    load, dispatch = (
        level * rng.uniform(1 - spread, 1 + spread, len(x)) for x in (grid.loads, grid.machines)
    )
    solved = grid.with_loading(load=load, dispatch=dispatch)
    phasors = {}
    for site in grid.machines if sites is None else sites:
        if site in grid.machines:
            phasors["v", site] = solved.voltages[solved.machine_buses[site]]
            phasors["i", site] = system_of(solved).point.current[grid.machines.index(site)]
        elif site.startswith("B"):
            phasors["v", site] = solved.voltages[int(site[1:])]
        else:  # a line without a transformer, by its π model
            ends = [int(bus) for bus in site.split("-")]
            branch = system_of(solved).network.find(*ends)
            r, x, b = system_of(solved).network.parameters[branch, :3]
            near, far = solved.voltages[ends]
            current = (near - far) / (r + 1j * x) + 0.5j * b * near
            phasors["i", site] = current * system_of(solved).network.closed[branch]
    time = np.arange(60) / 30
    turning = rng.uniform(-3, 3) + 2 * np.pi * 0.03 * time
    columns = {}
    for (part, site), phasor in phasors.items():
        gain, phase = biases.uniform(-bias, bias, 2)
        columns[f"{part}m_{site}"] = np.abs(abs(phasor) * (1 + gain) + rng.normal(0, 1e-4, 60))
        angle = np.angle(phasor) + phase + turning + rng.normal(0, 1e-4, 60)
        columns[f"{part}a_{site}"] = np.angle(np.exp(1j * angle))
    return pd.DataFrame(columns, pd.Index(time, name="time"))


@pytest.fixture(scope="session")
def record():
    return _power_flow_record
