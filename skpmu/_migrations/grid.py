"""What earlier releases stored of `grid`."""

from dataclasses import replace
from typing import Any

from skpmu.grid._operating_point import OperatingPoint
from skpmu.grid._state import plain
from skpmu.grid._system import PowerSystem
from skpmu.grid.formats._tables import NO_INVERTERS


def migrate(grid: object, state: dict[str, Any]) -> dict[str, Any]:
    """A grid held its system's parts itself. It kept no dyr, and inverter plants as loads."""
    old = {name.lstrip("_"): value for name, value in state.items()}
    changes, notes = old.pop("changes"), old.pop("notes", ())
    old["tables"] = old["tables"] | {"inverter": NO_INVERTERS}
    point = OperatingPoint(**vars(old["point"]), network=old["network"])
    return {
        "system": plain(replace(PowerSystem(**old), point=point)),
        "changes": changes,
        "notes": notes,
    }
