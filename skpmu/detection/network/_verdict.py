"""Whether a snapshot shows a switched line, or only another operating point or a bad PMU.

The statistic is a Bayes factor: some line has switched, against none. Both sides may carry the
same nuisances, such as loads that are further off than the tolerance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from skpmu._typing import Array
from skpmu.detection._calibration import SAMPLED_TAIL, SampledNull
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import Reference, Switching
from skpmu.observation._hypotheses import Cause, Hypothesis
from skpmu.observation._repairs import Repair, repairs_of
from skpmu.observation._search import Search, nuisances_of, total_weight

_LARGEST = 1e6  # −log p; scorers need a finite number
_PLAIN = np.log(1000)  # log odds by which a nuisance must win for the user to hear of it
_MISFIT_MARGIN = 2.0  # on the variances, so that a misfit alone adds next to no false alarms
_NULL_DRAWS = 1000  # ten draws beyond it place the 1 % threshold well enough
_UNREMARKABLE = 2.5  # −log p; the most that evidence against every outage can give
_BEYOND_DOUBT = 30.0  # a log Bayes factor that needs no draws


@dataclass(frozen=True, eq=False)
class Verdict:
    """What a snapshot says. It is small, so that many can be remembered."""

    significance: float  # −log p
    branches: Array  # those that can switch
    probabilities: Array  # of each, if one has
    nuisances: tuple[Cause, ...]  # those of the best hypothesis, if it clearly needs them
    repairs: tuple[Repair, ...]  # of the PMUs that are clearly at fault
    n_lines: int  # that it has switched
    explained: bool  # whether that hypothesis fits
    weight: float  # of all hypotheses together

    @property
    def likeliest(self) -> int | None:
        return int(self.branches[self.probabilities.argmax()]) if len(self.branches) else None


def judge(scenario: Scenario, reference: Reference | None) -> tuple[Verdict, Hypothesis]:
    """The verdict, and the best hypothesis."""
    search = Search(scenario, reference)
    search.try_precision()
    best, intact, changed = search.best, total_weight(search.intact), total_weight(search.changes)
    # The factor varies as that background's does whose lines come nearest to the record.
    switching = max(search.backgrounds, key=lambda each: each.changed).switching
    significance = _significance(switching, changed - intact) if intact > -np.inf else np.inf
    if not best.refit().is_good:
        likeliest = max(search.intact, key=lambda each: each.weight).refit().solution
        significance = max(significance, likeliest.misfit(_MISFIT_MARGIN))
    by_branch = np.full(len(switching.odds), -np.inf)
    for change in search.changes:
        for branch in (cause.at for cause in change.causes if cause.kind == "line"):
            by_branch[branch] = np.logaddexp(by_branch[branch], change.weight)
    plain = max(each.total for each in search.backgrounds if not nuisances_of(each.hypothesis))
    verdict = Verdict(
        significance=min(significance, _LARGEST),
        branches=switching.possible,
        probabilities=best.probabilities(by_branch[switching.possible]),
        nuisances=nuisances_of(best) if best.weight > plain + _PLAIN else (),
        repairs=tuple(repairs_of(search.settled)) if reference is None else (),
        n_lines=sum(cause.kind == "line" for cause in best.causes),
        explained=best.refit().is_good and best.kind != "reconfiguration",
        weight=np.logaddexp(changed, intact),
    )
    return verdict, best


def null_threshold(switching: Switching, rate: float) -> float:
    """The log Bayes factor that this share of intact records exceeds."""
    return max(_null_of(switching).exceeded_by(rate), -np.log(rate * _NULL_DRAWS))


def _significance(switching: Switching, factor: float) -> float:
    """−log p of a log Bayes factor."""
    if len(switching.possible) == 0:
        return 0.0
    if factor > _BEYOND_DOUBT:
        return factor - np.log(SAMPLED_TAIL)
    significance = _null_of(switching).significance(factor)
    # Where every outage is plain to see, a rare factor may still speak clearly against one.
    return float(min(significance, max(factor + np.log(_NULL_DRAWS), _UNREMARKABLE)))


def _null_of(switching: Switching) -> SampledNull:
    draws = switching.draws(_NULL_DRAWS)
    factors = [logsumexp(switching.evidence(part), axis=0) for part in np.hsplit(draws, 4)]
    return SampledNull.of(np.concatenate(factors) - np.log(len(switching.possible)))
