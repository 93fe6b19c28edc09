"""Channel names, and parameters given per machine or per load."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import pandas as pd

from skpmu._typing import Array, PerSite

QUANTITIES = ("delta", "omega", "vm", "va", "im", "ia", "freq", "p", "q", "g", "b")
ANGLES = ("delta", "va", "ia")
COI = "coi"
QUANTITY_WORDS = {
    **{"vm": "voltage", "va": "voltage angle", "im": "current", "ia": "current angle"},
    **{"p": "active power", "q": "reactive power", "freq": "frequency", "rocof": "RoCoF"},
    **{"omega": "speed", "delta": "rotor angle"},
}
_is_prose: ContextVar[bool] = ContextVar("is_prose", default=False)


class Channel(NamedTuple):
    """The parts of a column name such as ``delta_G1@coi``."""

    quantity: str
    site: str
    reference: str | None = None


def parse_channel(name: Hashable) -> Channel | None:
    """Split a column name, or return None if it does not follow the convention."""
    if not isinstance(name, str):
        return None
    quantity, _, site = name.partition("_")
    if quantity not in QUANTITIES or not site:
        return None
    if quantity in ("delta", "omega"):
        machine, _, reference = site.rpartition("@")
        if machine and reference:
            return Channel(quantity, machine, reference)
    return Channel(quantity, site)


def channel_name(quantity: str, site: Hashable, reference: str | None = None) -> str:
    """The inverse of `parse_channel`."""
    return f"{quantity}_{site}" if reference is None else f"{quantity}_{site}@{reference}"


def sites_of(columns: Iterable[Hashable], quantity: str) -> list[str]:
    """The sites that have a column of this quantity, in column order."""
    channels = map(parse_channel, columns)
    return [channel.site for channel in channels if channel and channel.quantity == quantity]


def quantities_of(columns: Iterable[Hashable]) -> list[str]:
    """The quantity of each column; empty where the name does not follow the convention."""
    return [channel.quantity if channel else "" for channel in map(parse_channel, columns)]


def is_angle(columns: Sequence[Hashable]) -> Array:
    """Which of `columns` may wrap, as a mask."""
    return np.array([quantity in ANGLES for quantity in quantities_of(columns)], dtype=bool)


def joined(words: Iterable[str], most: int | None = None) -> str:
    """A list as prose: "a", "a and b", "a, b and c", or "a, b and 7 more"."""
    words = list(words)
    if most is not None and len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def place(site: str | None) -> str:
    return f"site {site}" if str(site).isdecimal() else str(site)


def channel_words(name: str, site: str | None = None) -> str:
    """``omega_G5`` as "speed at G5", or at the `site` that the user calls it."""
    if (channel := parse_channel(name)) is None:
        return str(name)
    quantity = QUANTITY_WORDS.get(channel.quantity, channel.quantity)
    return f"{quantity} at {place(site or channel.site)}"


@contextmanager
def naming_in_words() -> Iterator[None]:
    """Make the messages that are written inside fit for a report, whose reader sees no columns."""
    token = _is_prose.set(True)
    try:
        yield
    finally:
        _is_prose.reset(token)


def listed(names: Iterable[Hashable], most: int = 6) -> str:
    """Quote names for an error message, cutting a long list short."""
    if _is_prose.get():
        words = ("the " * bool(parse_channel(n)) + channel_words(str(n)) for n in names)
        return joined(words, most)
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def by_name(values: PerSite) -> dict[str, float] | None:
    """A parameter as a dict by site name, or None if it is given by position."""
    if isinstance(values, pd.Series) and isinstance(values.index, pd.RangeIndex):
        return None
    if isinstance(values, Mapping | pd.Series):
        return {str(site): value for site, value in values.items()}
    return None


def per_site(
    values: PerSite,
    sites: Sequence[str],
    name: str,
    *,
    allow_zero: bool = False,
    allow_scalar: bool = False,
) -> Array:
    """A positive parameter as an array in the order of `sites`.

    A mapping or Series may name further sites; an array must match one to one.
    """
    named = by_name(values)
    if named is not None:
        if missing := [site for site in sites if site not in named]:
            raise ValueError(
                f"{name} has no value for {listed(missing)}; it names {listed(named)}. "
                "Use the names that the columns carry."
            )
        values = [named[site] for site in sites]
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold one number for each of {listed(sites)}.") from error
    if array.ndim == 0 and allow_scalar:
        array = np.full(len(sites), array)
    if array.shape != (len(sites),):
        raise ValueError(
            f"{name} has {array.size} value(s), but the data need {len(sites)}: "
            f"{listed(sites)}. Give one for each, best as a mapping by name."
        )
    valid = np.isfinite(array) & (array >= 0 if allow_zero else array > 0)
    if not valid.all():
        at = int(np.argmin(valid))
        bound = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {bound}, but is {array[at]} for {sites[at]}.")
    return array
