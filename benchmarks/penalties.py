"""Where the constraints and penalties of MaxLikelihoodA help, and how loose its bound is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from _common import markdown_table, opening, run_seeds
from numpy.typing import NDArray

from skpmu import MaxLikelihoodA
from skpmu.datasets import make_ambient
from skpmu.grid import Grid, load_grid
from skpmu.metrics import relative_error
from skpmu.numerics._linalg import discretize
from skpmu.numerics._recursion import propagate

Options = dict[str, Any]
Array = NDArray[np.float64]

RATE = 50
DEVELOPMENT_SEEDS = (1000, 1001, 1002)
L1 = [{"l1": value} for value in (0.001, 0.003, 0.01, 0.03, 0.1)]
WEIGHTS = [{"prior_weight": value} for value in (0.001, 0.01, 0.1, 1, 10)]
NUCLEAR = [{"l1": l1, "nuclear": ratio * l1} for l1 in (0.01, 0.03) for ratio in (3, 4, 6)]
FREE = "free"

OPENING = opening(
    "Constraints and penalties of `MaxLikelihoodA`",
    "penalties",
    """The median relative error of the state matrix over seeds 0 to 19, on absolute angles at
    50 frames/s. An option helps or harms if it changes the error by a tenth or more, and the
    same way in 18 seeds. Each penalty is the best of a few against the truth on three other
    seeds, which a user cannot do, so a user may gain less. The chain is a sparse system of our
    own: a ring of 20 equal machines that has lost one line. The 39-bus is `ieee39_paper`
    without line 22-23; its Jacobian has no zeros. A prior is the free estimate from another 600
    s.""",
)


@dataclass(frozen=True, eq=False)
class System:
    """A true state matrix, and its records by duration and seed."""

    truth: pd.DataFrame
    record: Callable[[int, int], pd.DataFrame]


def of_grid(grid: Grid) -> System:
    def record(duration: int, seed: int) -> pd.DataFrame:
        return make_ambient(grid, duration=duration, engine="linear", random_state=seed).frame

    return System(grid.state_matrix(), record)


def of_couplings(couplings: Array) -> System:
    """Machines with D = M and equal noise over M; `couplings[i, j]` pulls i towards j, in 1/s²."""
    n = len(couplings)
    stiffness = np.diag(couplings.sum(axis=1)) - couplings
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -np.eye(n)]])
    names = [f"{quantity}_G{k + 1}" for quantity in ("delta", "omega") for k in range(n)]
    transition, covariance = discretize(A, np.diag(np.repeat([0, 1e-4], n)), 1 / RATE)

    def record(duration: int, seed: int) -> pd.DataFrame:
        shocks = np.random.default_rng(seed).standard_normal(((duration + 20) * RATE, 2 * n))
        path = propagate(transition, np.zeros(2 * n), shocks @ np.linalg.cholesky(covariance).T)
        return pd.DataFrame(path[-duration * RATE :], np.arange(duration * RATE) / RATE, names)

    return System(pd.DataFrame(A, names, names), record)


def ring(n: int, *, closed: bool = True) -> Array:
    couplings = 20 * np.roll(np.eye(n), 1, axis=1)
    couplings[-1, 0] *= closed
    return couplings + couplings.T


def ring_with_hub(n: int) -> Array:
    """The last machine is ten times as heavy, and is tied to each of the ring's."""
    couplings = np.pad(ring(n), (0, 1))
    couplings[:-1, -1], couplings[-1, :-1] = 20, 2
    return couplings


@dataclass(frozen=True, eq=False)
class Case:
    """`earlier` is the system before it lost a line."""

    system: System
    duration: int
    earlier: System | None = None
    hidden: tuple[str, ...] = ()

    def frame(self, seed: int) -> pd.DataFrame:
        frame = self.system.record(self.duration, seed)
        return frame[[name for name in frame if name.split("_")[1] not in self.hidden]]

    def error(self, frame: pd.DataFrame, options: Options) -> float:
        estimate = MaxLikelihoodA(**options, plain=True).fit(frame).state_matrix_
        return 100 * relative_error(estimate, self.system.truth)

    def best(self, candidates: list[Options], given: Callable[[int], Options] | None) -> Options:
        """The candidate with the least mean error on the development seeds."""
        errors = [
            [self.error(frame, options | (given(seed) if given else {})) for options in candidates]
            for seed in DEVELOPMENT_SEEDS
            for frame in [self.frame(seed)]
        ]
        return candidates[np.mean(errors, axis=0).argmin()]


@cache
def prior(system: System, seed: int) -> Options:
    """The free estimate from another 600 s."""
    return {
        "prior": MaxLikelihoodA(plain=True).fit(system.record(600, 10_000 + seed)).state_matrix_
    }


def all_seen(case: Case) -> tuple[pd.DataFrame, Options]:
    """Each method's error by seed, and the penalties chosen."""
    weight, l1 = case.best(WEIGHTS, partial(prior, case.system)), case.best(L1, None)
    zeros = case.system.truth == 0

    def trial(seed: int) -> dict[str, float]:
        methods: dict[str, Options] = {
            FREE: {},
            "`constrained`": {"constrained": True},
            "`threshold`": {"threshold": True},
            "`known_zeros`, all of them": {"known_zeros": zeros},
            "the same by `threshold`": {"known_zeros": zeros, "threshold": True},
            "`prior`": weight | prior(case.system, seed),
            "`prior` from before a line was lost": weight | prior(case.earlier, seed),
            "`l1`": l1,
        }
        frame = case.frame(seed)
        return {name: case.error(frame, options) for name, options in methods.items()}

    return run_seeds(trial), weight | l1


def some_hidden(case: Case) -> tuple[pd.DataFrame, Options]:
    l1, both = case.best(L1, None), case.best(NUCLEAR, None)
    methods: dict[str, Options] = {FREE: {}, "`l1`": l1, "`l1` and `nuclear`": both}

    def trial(seed: int) -> dict[str, float]:
        frame = case.frame(seed)
        return {name: case.error(frame, options) for name, options in methods.items()}

    return run_seeds(trial), {"l1, alone": l1["l1"]} | both


def verdict(errors: pd.Series, free: pd.Series) -> str:
    """A change counts if it is a tenth of the error, and goes one way in nine seeds of ten."""
    ratios = errors / free
    if ratios.median() <= 0.9 and (ratios < 1).mean() >= 0.9:
        return "**helps**"
    return "harms" if ratios.median() >= 1.1 and (ratios > 1).mean() >= 0.9 else "little change"


def comparison(cases: dict[str, Case], run: Callable[[Case], tuple[pd.DataFrame, Options]]) -> str:
    columns = {}
    for title, case in cases.items():
        errors, chosen = run(case)
        columns[title] = {
            name: f"{values.median():.1f}"
            + ("" if name == FREE else f", {verdict(values, errors[FREE])}")
            for name, values in errors.items()
        } | {f"chosen {name}": f"{value:g}" for name, value in chosen.items()}
    table = pd.DataFrame(columns)
    idle = [name for name in errors.columns[1:] if not table.loc[name].str.contains("helps").any()]
    remark = f"\n\nIn none of these cases does {' or '.join(idle)} alone help." if idle else ""
    return markdown_table(table.reset_index(names="error (%)")) + remark


def bound_row(name: str, duration: int) -> dict[str, Any]:
    system = of_grid(load_grid(name))

    def trial(seed: int) -> dict[str, float]:
        model = MaxLikelihoodA(plain=True).fit(system.record(duration, seed))
        error = np.linalg.norm(model.state_matrix_ - system.truth)
        return {
            "bound": model.error_bound(0.05) / error,
            "standard errors": float(np.linalg.norm(model.standard_errors_) / error),
        }

    ratios = run_seeds(trial)
    return {
        "grid": f"`{name}`",
        "record (s)": duration,
        "the bound holds": f"{(ratios['bound'] >= 1).sum()} of {len(ratios)}",
        "bound / error": round(ratios["bound"].median()),
        "norm of `standard_errors_` / error": ratios["standard errors"].median(),
    }


def main() -> None:
    ieee39 = load_grid("ieee39_paper")
    chain, whole_ring = of_couplings(ring(20, closed=False)), of_couplings(ring(20))
    tripped, intact = of_grid(ieee39.without_line(22, 23)), of_grid(ieee39)
    seen = {
        f"{name}, {duration} s": Case(system, duration, earlier)
        for name, system, earlier in [("chain", chain, whole_ring), ("39-bus", tripped, intact)]
        for duration in (30, 600)
    }
    hidden = {
        "ring of 12, hub hidden": Case(of_couplings(ring_with_hub(12)), 600, hidden=("G13",)),
        "ring of 12, one hidden": Case(of_couplings(ring(12)), 600, hidden=("G12",)),
        "39-bus, G10 hidden": Case(intact, 600, hidden=("G10",)),
        "39-bus, G3 and G9 hidden": Case(intact, 600, hidden=("G3", "G9")),
    }
    grids = ("wscc9_paper", "ieee39_paper")
    bounds = pd.DataFrame([bound_row(name, duration) for name in grids for duration in (60, 600)])
    sections = [
        OPENING.rstrip(),
        "## All machines seen",
        comparison(seen, all_seen),
        "## Hidden machines",
        "The same on 600 s, against the sub-matrix of the machines that are seen. The hub is a "
        "heavy machine tied to all twelve, and G10 is the heavy machine of the intact 39-bus.",
        comparison(hidden, some_hidden),
        "## The bound of Corollary 2",
        "`error_bound(0.05)` over the Frobenius error of the free estimate, as a median over seeds "
        "0 to 19.",
        markdown_table(bounds),
    ]
    print("\n\n".join(sections))


if __name__ == "__main__":
    main()
