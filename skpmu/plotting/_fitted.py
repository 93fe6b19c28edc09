"""What the displays read from a fitted estimator."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skpmu.frame._channels import listed, parse_channel
from skpmu.model_selection._fitted import final_estimator


def result_of(model: Any, *names: str) -> Any:
    """The first of these results that a fitted estimator, pipeline or search has."""
    estimator = final_estimator(model)
    check_is_fitted(estimator)
    for name in names:
        if (result := getattr(estimator, name, None)) is not None:
            return result
    raise ValueError(
        f"This {type(estimator).__name__} has no {' or '.join(names)} to draw. "
        "Fit an estimator that has, such as StructuredA."
    )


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
