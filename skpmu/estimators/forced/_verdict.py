"""Which unit is the source of an oscillation, or else where to look."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skpmu._typing import Array
from skpmu.estimators.forced._energy import Flows
from skpmu.estimators.forced._terminals import Terminal
from skpmu.frame._channels import listed

LOCATED, ELSEWHERE, UNDECIDED = "located", "not among the monitored units", "undecided"
SURE = 3.0  # standard errors
# Of all the energy that units emit and absorb. A lone source has half, and a healthy load emits
# a few per cent. Beside a known source, a second one needs less.
_LEAST_SHARE, _LEAST_FURTHER_SHARE = 0.15, 0.1
# In standard errors. Sensor noise biases the fitted response, so healthy units reach about ten.
_SURE_DEPARTURE = 12.0

_EMITS = "The oscillation's energy flows out of {}."
_DEPARTS = "The power of {} swings by far more than its response to the grid explains."
_EXCITES = "{} drives the voltage with its reactive power, as a forced exciter does."


class SourceVerdict(NamedTuple):
    source: str | None
    verdict: str
    look_at: str | None
    reason: str


def total_flow(sites: Sequence[Terminal], flows: Flows) -> float:
    """What the shares are of: all that the units exchange, or the largest flow if that is more."""
    sizes = np.nan_to_num(np.abs(flows.energy))
    return max(sizes[[site.is_unit for site in sites]].sum(), sizes.max(initial=0), 1e-300)


def judge(sites: Sequence[Terminal], flows: Flows, whole_hertz: bool) -> list[SourceVerdict]:
    """A finding for each source, the strongest first, or one that names none."""
    if not any(site.voltage for site in sites):
        return [SourceVerdict(None, UNDECIDED, None, "No site has both a voltage and a current.")]
    if whole_hertz and len(sites) > 1 and np.count_nonzero(flows.is_seen) == 1:
        name = sites[int(np.argmax(flows.is_seen))].name
        reason = f"Only {name} shows it, at a whole number of hertz: suspect its PMU."
        return [SourceVerdict(None, UNDECIDED, name, reason)]
    is_unit = np.array([site.is_unit for site in sites]) & ~np.isnan(flows.energy)
    # A unit whose flow is very uncertain may hold much of the total.
    total = total_flow(sites, flows) + 2 * flows.energy_se[is_unit].sum()
    least = _LEAST_SHARE * total
    # A healthy voltage regulator emits energy with Q when a slow swing of the voltage reaches it.
    is_generator = np.array([site.kind == "generator" for site in sites])
    energy = np.where(is_generator, np.minimum(flows.energy, flows.active_energy), flows.energy)
    emits = is_unit & (energy > np.maximum(_LEAST_FURTHER_SHARE * total, SURE * flows.energy_se))
    departs = _departs(flows, is_unit)
    if departs.any() or (energy[emits] > least).any():
        return [
            _located(sites[at].name, _EMITS if emits[at] else _DEPARTS)
            for at in np.argsort(-flows.energy)
            if emits[at] or departs[at]
        ]
    if (exciter := _forced_exciter(sites, flows, is_unit)) is not None:
        return [_located(exciter, _EXCITES)]

    look_at, direction = _upstream(sites, flows)
    pairs = zip(sites, is_unit, strict=True)
    if unseen := [site.name for site, is_judged in pairs if site.is_unit and not is_judged]:
        verdict = UNDECIDED
        reason = (
            f"The data of {listed(unseen)} cannot be used, and no other unit is clearly the source."
        )
    elif not is_unit.any():
        verdict, reason = UNDECIDED, "No site is known to be a generator or a load."
    elif (flows.energy + 2 * flows.energy_se)[is_unit].max() < least:
        verdict, reason = ELSEWHERE, "No monitored unit emits the oscillation's energy."
    else:
        verdict, reason = UNDECIDED, "The energy flows point to no unit clearly."
    return [SourceVerdict(None, verdict, look_at, reason + direction)]


def _located(name: str, reason: str) -> SourceVerdict:
    return SourceVerdict(name, LOCATED, name, reason.format(name))


def _departs(flows: Flows, is_unit: Array) -> Array:
    """Which units swing mostly by something other than their ambient response to the voltage.

    Away from the modes a source's energy flow is small beside its error, but this is not.
    """
    return (
        is_unit
        & (flows.departure > _SURE_DEPARTURE * flows.departure_se)
        & (flows.departure > np.maximum(flows.swing / 2, flows.departure[is_unit].sum() / 4))
        & flows.is_seen
    )


def _forced_exciter(sites: Sequence[Terminal], flows: Flows, is_unit: Array) -> str | None:
    """A forced exciter may absorb energy, but it alone lifts its voltage by sending out Q.

    Every other machine opposes a swing of the voltage, which is then smaller at its terminal.
    """
    if not is_unit.any():
        return None
    at = int(np.argmax(np.where(is_unit, flows.support, -np.inf)))
    stands_out = (
        sites[at].kind == "generator"
        and flows.support[at] > SURE * flows.support_se[at]
        and flows.support[at] > np.abs(flows.support[is_unit]).sum() / 2
        and flows.support[at] > flows.reactive[at] * flows.voltage[at] / np.sqrt(2)  # within 45°
        and flows.voltage[at] >= np.fmax.reduce(flows.voltage[is_unit])
        # A healthy machine that resonates does the same, but mostly with P, and as it always does.
        and max(flows.reactive[at], 2 * flows.departure[at]) > flows.active[at]
    )
    return sites[at].name if stands_out else None


def _upstream(sites: Sequence[Terminal], flows: Flows) -> tuple[str | None, str]:
    """The bus or line that the most energy comes from, and a sentence that says so."""
    sure = np.abs(flows.energy) > SURE * flows.energy_se
    measured = {site.ends for site in sites}
    outflows: dict[tuple[str, str], float] = defaultdict(float)
    for site, energy in zip(sites, np.where(sure, flows.energy, 0.0), strict=True):
        if site.ends is not None and site.kind == "line":
            near, far = site.ends
            outflows[near, f" The most energy leaves {near}."] += energy
            if (far, near) not in measured:
                outflows[far, f" The most energy leaves {far}."] -= energy
        elif site.ends is not None:
            outflows[site.ends[1], f" The most energy leaves {site.ends[1]}."] -= energy
        elif site.kind == "line":
            way = "out of the bus along" if energy > 0 else "into the bus from the far end of"
            outflows[site.name, f" The most energy flows {way} {site.name}."] = abs(energy)
    best = max(outflows, key=outflows.__getitem__, default=None)
    has_lines = any(site.kind == "line" for site in sites)
    return best if best and has_lines and outflows[best] > 0 else (None, "")
