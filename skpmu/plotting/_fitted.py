"""What the displays read from a fitted estimator."""

from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from skpmu.frame._channels import listed, parse_channel


def is_sustained(modes: pd.DataFrame) -> pd.Series:
    """Which rows of a table of modes are sustained oscillations."""
    return modes.get("sustained", pd.Series(False, modes.index)).astype(bool)


def quantity_of(name: Hashable) -> str | None:
    """What a channel measures, if its name tells."""
    channel = parse_channel(name)
    return channel.quantity if channel else None


def choose_channels(
    columns: Iterable[Hashable], wanted: str | Sequence[Hashable] | None, preferred: Sequence[str]
) -> list[Hashable]:
    """The channels that `wanted` names, or all of one quantity, so that their units agree."""
    columns = list(columns)
    if wanted is None:
        present = list(dict.fromkeys(map(quantity_of, columns)))
        quantity = next((q for q in preferred if q in present), present[0] if present else None)
        return [name for name in columns if quantity_of(name) == quantity]
    if isinstance(wanted, str):
        wanted = [name for name in columns if quantity_of(name) == wanted] or [wanted]
    absent = [name for name in wanted if name not in columns]
    if absent or not len(wanted):
        raise ValueError(
            f"channels must be a quantity such as 'omega', or some of {listed(columns)}; "
            f"got {listed(absent) or 'none'}."
        )
    return list(wanted)
