"""Units whose dyr records deserve a look before any study."""

import numpy as np

from skpmu.grid._equations import GridEquations
from skpmu.grid._small_signal import SmallSignal
from skpmu.grid._system import PowerSystem
from skpmu.grid.formats.psse._units import all_of

_GROWING = 1e-4  # 1/s


def screen_units(system: PowerSystem) -> list[str]:
    """Notes on the units that start beyond a limit, and those that are unstable by themselves."""
    with np.errstate(all="ignore"):
        equations = GridEquations(system)
        beyond = [" ".join(pair) for own in equations.placed for pair in own.bank.beyond_limits()]
        try:
            unstable = unstable_units(SmallSignal(equations, settles=False))
        except (ValueError, RuntimeError):  # the network and the classical model may still serve
            return ["The dyr file's models find no state of rest, so order='full' cannot be used."]
    fates = {
        "record(s) start beyond a limit, which was moved out to the starting value": beyond,
        "unit(s) are unstable by themselves, with those of other buses held still": unstable,
    }
    return [f"{len(names)} {fate}: {all_of(names)}." for fate, names in fates.items() if names]


def unstable_units(linear: SmallSignal) -> list[str]:
    """The units at each bus whose own block of the state matrix has a growing mode."""
    equations, slopes, growing = linear.equations, linear.slopes, []
    for bus in np.unique(equations.system.terminals):
        own = np.flatnonzero(equations.buses[equations.owners] == bus)
        rows = [2 * bus, 2 * bus + 1]
        unit_currents = np.equal.outer(np.arange(slopes.gv.shape[0]), rows) * 1.0
        to_rates = slopes.fv[own] @ linear.network.solve(unit_currents)
        matrix = slopes.fx[own][:, own].toarray() - to_rates @ slopes.gx[rows][:, own].toarray()
        values, vectors = np.linalg.eig(matrix)
        shapes = np.abs(vectors[:, values.real > _GROWING])
        growing += equations.owners[own][
            (shapes > shapes.max(axis=0, initial=0) / 2).any(axis=1)
        ].tolist()
    return [equations.builds[k].name for k in sorted(set(growing))]
