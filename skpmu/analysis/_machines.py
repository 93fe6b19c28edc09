"""The user's table of machines."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu.exceptions import DataWarning
from skpmu.frame._channels import listed
from skpmu.frame._spelling import spelled
from skpmu.grid import Grid
from skpmu.grid.formats._reader import read_table
from skpmu.io import ReadError
from skpmu.io._errors import blaming

# The columns as the command line's help spells them.
_HEADINGS = {"xd_p": "x'd", "M_rad": "M", "mbase_mva": "MVA", "base_kv": "kV"}


@dataclass(frozen=True)
class Machines:
    """Parameters by machine name, on the system base; None where they are not given.

    `inertia` is M, or only proportional to it unless `inertia_is_absolute`.
    """

    names: list[str]
    reactance: pd.Series | None
    inertia: pd.Series | None
    inertia_is_absolute: bool = True
    resistance: pd.Series | float = 0.0
    base_kv: pd.Series | None = None
    base_mva: float | None = None

    @classmethod
    def of_grid(cls, grid: Grid) -> Self | None:
        if not grid.has_dynamics:
            return None
        base_kv = grid.base_kv[grid.machine_buses].set_axis(grid.machines)
        return cls(
            grid.machines,
            grid.reactance,
            grid.inertia,
            base_kv=base_kv if base_kv.notna().all() else None,
            base_mva=grid.base_mva,
        )

    @classmethod
    def read(
        cls,
        source: Path | pd.DataFrame,
        sites: list[str],
        frequency: float | None,
        mva: float | None,
    ) -> Self:
        """Read a table, whose names take the spelling of the record's `sites`."""
        with blaming(source.name if isinstance(source, Path) else "machines"):
            table = _read_table(source)
            spellings = {site.casefold(): site for site in sites}
            table.index = [n if n in sites else spellings.get(n.casefold(), n) for n in table.index]
            if not table.index.isin(sites).any():
                raise ReadError(
                    f"It names {listed(table.index)}, but the record's sites are {listed(sites)}. "
                    "Use the record's names."
                )
            if "MVA" in table and mva is None:
                raise ReadError(
                    "Its values are on each machine's own MVA. Give the system base as "
                    f"{spelled(base_mva=100)}."
                )
        size = table["MVA"] / mva if "MVA" in table else 1.0
        inertia = table.get("M")
        if inertia is None and "H" in table:
            inertia = table["H"] / (np.pi * frequency if frequency else 1.0)
        if inertia is not None and "M" not in table and frequency is None:
            statement = "The Jacobian and the machines' damping need the nominal frequency."
            remedy = f"Give {spelled(nominal_frequency=...)}."
            voice(Doubt("no nominal frequency", statement, remedy))
        return cls(
            names=list(table.index),
            reactance=table["x'd"] / size if "x'd" in table else None,
            inertia=None if inertia is None else inertia * size,
            inertia_is_absolute="M" in table or frequency is not None,
            resistance=table["ra"] / size if "ra" in table else 0.0,
            base_kv=table.get("kV"),
            base_mva=mva,
        )


def _read_table(source: Path | pd.DataFrame) -> pd.DataFrame:
    """The known columns as checked numbers, by name."""
    notes: list[str] = []
    table = read_table(source, "machine", notes).rename(columns=_HEADINGS)
    if "name" not in table or table.empty or not table.columns.isin(["x'd", "H", "M"]).any():
        raise ReadError("The machine table needs rows under a header such as: name, x'd, H")
    for note in notes:
        voice(Doubt("machine table", f"In the machine table: {note}", category=DataWarning))
    table = table.dropna(how="all").fillna({"name": ""}).set_index("name").rename_axis(None)
    table = table.apply(pd.to_numeric, errors="coerce")
    if "" in table.index or table.index.has_duplicates:
        raise ReadError("Each row of the machine table needs a name of its own.")
    for key, column in table.items():
        valid = np.isfinite(column) & (column >= 0 if key == "ra" else column > 0)
        if not valid.all():
            raise ReadError(f"{key} of {listed(table.index[~valid])} must be a positive number.")
    return table
