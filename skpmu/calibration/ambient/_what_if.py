"""A calibrated model, with the changes that a user made to the planning model or to its result."""

from dataclasses import replace

import numpy as np

from skpmu.calibration.ambient._posterior import Posterior
from skpmu.grid._operating_point import solve_operating_point
from skpmu.grid._parameters import parameter_table, with_parameters
from skpmu.grid._system import PowerSystem


def changed_posterior(
    posterior: Posterior, origins: tuple[PowerSystem, PowerSystem], other: PowerSystem
) -> Posterior:
    """``other`` was made from whichever of the ``origins`` shares more of its constants."""
    system = posterior.system
    if (other.units, other.network.lines) != (origins[0].units, origins[0].network.lines):
        raise ValueError(
            "other_grid must have the buses, lines and units of the grid that was calibrated. "
            "Make it from that grid, with without_line, with_loading or with_parameters."
        )
    values = parameter_table(other).set_index(["unit", "model", "parameter"])["value"]
    differs = [~np.isclose(parameter_table(one)["value"], values, 1e-9, 0) for one in origins]
    nearer = int(differs[1].sum() < differs[0].sum())
    origin, given = origins[nearer], values[differs[nearer]]

    before, after = origin.network, other.network
    closed = np.where(after.closed == before.closed, system.network.closed, after.closed)
    reactances = system.network.parameters[:, 1] + after.parameters[:, 1] - before.parameters[:, 1]
    network = replace(system.network, closed=closed).with_reactance(slice(None), reactances)  # type: ignore[arg-type]
    old, new, schedule = origin.point.schedule, other.point.schedule, system.point.schedule
    schedule = replace(
        schedule,
        demand=schedule.demand + new.demand - old.demand,
        generation=schedule.generation + new.generation - old.generation,
    )
    point = solve_operating_point(network, schedule, system.terminals, system.reactance)
    system = replace(system, network=network, point=point)
    if len(given):
        units = given.index.get_level_values("unit")
        system = with_parameters(system, given[units.isin(system.units)].to_dict())
    # A constant that the user sets has no error.
    is_open = np.array([key[1:] not in given.index for key in posterior.keys])  # type: ignore[index]
    covariance = posterior.covariance * np.outer(is_open, is_open)
    return replace(posterior, system=system, mean=posterior.mean * is_open, covariance=covariance)
