"""Harmonics and intermodulation tones, grouped under the oscillation that makes them."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from skpmu.estimators.forced._energy import Flows
from skpmu.estimators.forced._finder import Oscillation
from skpmu.estimators.forced._verdict import SURE, SourceVerdict

# The grid's nonlinearity makes tones smaller than this, relative to what drives it.
_LARGEST_DISTORTION = 0.2


class Traced(NamedTuple):
    """An oscillation, and what is known of it."""

    oscillation: Oscillation
    flows: Flows
    findings: list[SourceVerdict]
    size: float  # per unit, in the channel where that is largest
    unscaled_size: float  # the same among the currents and powers whose megawatts are unknown

    @property
    def sources(self) -> set[str]:
        return {finding.source for finding in self.findings if finding.source is not None}


def group_harmonics(cases: list[Traced]) -> list[list[Traced]]:
    """Each fundamental followed by its tones; the group with the largest member comes first."""
    groups: list[list[Traced]] = []
    for case in sorted(cases, key=lambda case: case.oscillation.frequency):
        home = next((group for group in groups if _is_harmonic(case, group[0])), None)
        if home is None:
            groups.append([case])
        else:
            home.append(case)
    kept: list[list[Traced]] = []
    for group in sorted(groups, key=lambda group: -max(case.size for case in group)):
        pairs = combinations(kept, 2)
        home = next((a for a, b in pairs if _is_intermodulation(group[0], a[0], b[0])), None)
        if home is None:
            kept.append(group)
        else:
            home += group
    return kept


def _is_harmonic(case: Traced, fundamental: Traced) -> bool:
    """A large multiple with a source of its own is none: two plants may share a ratio by chance."""
    order = round(case.oscillation.frequency / fundamental.oscillation.frequency)
    is_small = case.size < _LARGEST_DISTORTION * fundamental.size
    is_related = is_small or case.sources <= fundamental.sources
    return order > 1 and is_related and _keeps_step(case, [(fundamental.oscillation, order)])


def _is_intermodulation(case: Traced, one: Traced, other: Traced) -> bool:
    return case.size < _LARGEST_DISTORTION * min(one.size, other.size) and any(
        _keeps_step(case, [(one.oscillation, m), (other.oscillation, n)])
        for m, n in product((-2, -1, 1, 2), repeat=2)
    )


def _keeps_step(case: Traced, terms: list[tuple[Oscillation, int]]) -> bool:
    """Whether `case` stays within half a cycle of this sum of multiples, while they are on."""
    own = case.oscillation
    offset = own.frequency - sum(order * term.frequency for term, order in terms)
    error = np.linalg.norm([own.frequency_se, *(n * term.frequency_se for term, n in terms)])
    together = all(own.is_during(term) or term.is_during(own) for term, _ in terms)
    return together and abs(offset) < max(SURE * float(error), 0.5 / (own.stop - own.start))
