"""Which columns of a frame are states, and in which coordinates."""

import string
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np
import pandas as pd

from skpmu._typing import Array, PerSite
from skpmu.frame._channels import COI, by_name, channel_name, listed, parse_channel, per_site


@dataclass(frozen=True)
class StateLayout:
    """The state columns of a frame: angles, their speeds, then the reference's own speed.

    `machines` is empty where no column is named as an angle or a speed, and every column is
    then a state. `reference` is None for absolute angles, else ``"coi"`` or a machine.
    """

    columns: tuple[Hashable, ...]
    machines: tuple[str, ...] = ()
    reference: str | None = None
    has_reference_speed: bool = False

    @classmethod
    def of(
        cls, machines: Iterable[str], reference: str | None = None, keep_speed: bool = False
    ) -> "StateLayout":
        """The layout in which these machines, and no others, have columns."""
        machines = tuple(machines)
        columns = [channel_name(q, m, reference) for q in ("delta", "omega") for m in machines]
        keep_speed = keep_speed and reference is not None
        if keep_speed:
            columns.append(channel_name("omega", reference))
        return cls(tuple(columns), machines, reference, keep_speed)

    @property
    def n_angles(self) -> int:
        return len(self.machines)

    @property
    def is_absolute(self) -> bool:
        return bool(self.machines) and self.reference is None

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.columns)

    @property
    def labels(self) -> pd.Index:
        # A view, so that naming one result's axis does not name every other's.
        return self._index.view()

    def label(self, matrix: Array) -> pd.DataFrame:
        """A copy of a matrix over the states, with their names."""
        return pd.DataFrame(np.array(matrix), index=self.labels, columns=self.labels, copy=False)

    def label_jacobian(self, matrix: Array) -> pd.DataFrame:
        """A copy of a matrix over the angles, with their names."""
        n = len(matrix)
        return pd.DataFrame(np.array(matrix), index=self.labels[:n], columns=self.labels[:n])

    def check_swings(self) -> None:
        """Refuse a lone absolute angle."""
        if self.is_absolute and self.n_angles == 1:
            raise ValueError(
                f"One absolute angle, {self.columns[0]!r}, has nothing to swing against. Add a "
                "second machine or, if it is measured against a fixed bus, name its columns as in "
                f"'{self.columns[0]}@bus'. ModeEstimator finds modes in a single channel."
            )

    def check_varying(self, varies: Array) -> None:
        """Refuse the columns that this mask marks as constant."""
        if not varies.all():
            raise ValueError(
                f"Column(s) {listed(compress(self.columns, ~varies))} are constant, as a dead "
                "channel is. Drop them, each with its machine's other column."
            )

    def all_machines(self, inertia: PerSite) -> tuple[str, ...]:
        """`machines` and, last, the one that the reference eliminated.

        Only `inertia` can name the machine that the centre of inertia eliminated. An array is
        accepted only if that machine would come last among the columns too, so that the orders
        before and after referencing are the same.
        """
        if self.reference is None:
            return self.machines
        named = by_name(inertia)
        if named is None:
            return (*self.machines, self._last_machine(has_array=np.asarray(inertia).size > 0))
        if self.reference != COI:
            return (*self.machines, self.reference)
        per_site(named, self.machines, "inertia")
        others = [machine for machine in named if machine not in self.machines]
        if len(others) != 1:
            raise ValueError(
                "For columns relative to the centre of inertia, inertia must name their machines "
                f"and exactly one more, the eliminated one; it names {len(others)} more. Pass the "
                "inertia of the machines that the centre was taken over."
            )
        return (*self.machines, others[0])

    def _last_machine(self, has_array: bool) -> str:
        prefix = self.machines[0].rstrip(string.digits)
        numbered = [f"{prefix}{number + 1}" for number in range(self.n_angles + 1)]
        if self.reference == COI:
            absent = [name for name in numbered if name not in self.machines]
            last = absent[0] if len(absent) == 1 else "eliminated"
            is_last = last in (numbered[-1], "eliminated")
        else:
            last = str(self.reference)
            is_last = all(_natural(machine) < _natural(last) for machine in self.machines)
        if has_array and not is_last:
            raise ValueError(
                f"{last} has no column, so it is unclear where its value stands in an array. Give "
                "inertia and damping as a mapping or Series by machine."
            )
        return last


def _natural(name: str) -> tuple[str, int]:
    """A key that sorts G9 before G10."""
    prefix = name.rstrip(string.digits)
    return prefix, int(name[len(prefix) :] or 0)


def state_layout(columns: Iterable[Hashable]) -> StateLayout:
    """Find the angle and speed columns, and check that they pair up in one reference frame."""
    return _state_layout(tuple(columns.tolist() if isinstance(columns, pd.Index) else columns))


@lru_cache(maxsize=64)
def _state_layout(columns: tuple[Hashable, ...]) -> StateLayout:
    channels = {name: parse_channel(name) for name in columns}
    states = {name: c for name, c in channels.items() if c and c.quantity in ("delta", "omega")}
    counts = Counter(name for name in columns if name in states or not states)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(f"Duplicated column name(s) {listed(repeated)}: keep one of each.")
    if not states:
        return StateLayout(columns)

    angles = {name: c for name, c in states.items() if c.quantity == "delta"}
    by_reference = {c.reference: name for name, c in angles.items()}
    if len(by_reference) > 1:
        raise ValueError(
            f"Columns {listed(by_reference.values())} are in different reference frames. "
            "Keep the columns of one frame."
        )
    reference = next(iter(by_reference), None)
    machines = [c.site for c in angles.values()]
    layout = StateLayout.of(machines, reference, channel_name("omega", reference) in states)
    if absent := [name for name in layout.columns if name not in states]:
        angle = layout.columns[layout.columns.index(absent[0]) - len(machines)]
        raise ValueError(
            f"Angle {angle!r} has no speed: the frame lacks {listed(absent)}. Add each speed "
            "(skpmu.preprocessing can derive it from the angle), or drop its angle."
        )
    if unpaired := [name for name in states if name not in layout.columns]:
        raise ValueError(
            f"Speed column(s) {listed(unpaired)} have no angle in the same reference frame. "
            "Add each machine's delta_ column, or drop its speed."
        )
    return layout
