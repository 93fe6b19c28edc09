"""The moment estimators under sensor noise: errors, intervals, searches and refusals."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _common import opening, run_seeds, section
from _neighbours import make_neighbours
from sklearn.model_selection import GridSearchCV, ParameterGrid

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu.datasets import make_ambient, make_ieee39, make_ieee145, make_wscc9
from skpmu.model_selection import SecondsSplit, compare_estimators, make_matrix_scorer
from skpmu.preprocessing import CenterOfInertia

SYSTEMS = {"9-bus": (make_wscc9, 40), "39-bus": (make_ieee39, 20), "145-bus": (make_ieee145, 10)}
NOISE = 1e-3
FIRST_FRESH = 50_000  # the rule of refusal was set on lower seeds
CONDITIONS = {"clean": {"engine": "linear"}, "noisy": {"engine": "linear", "sensor_noise": NOISE}}
ESTIMATORS: dict[str, tuple[Any, str]] = {
    "`RegressionTheoremA(plain=True)`": (RegressionTheoremA(plain=True), "matrix_error"),
    "`RegressionTheoremA`": (RegressionTheoremA(), "matrix_error"),
    "`MaxLikelihoodA(constrained=True)`": (MaxLikelihoodA(constrained=True), "matrix_error"),
    "`LyapunovJacobian`": (lambda d: LyapunovJacobian(d.inertia), "jacobian_error"),
    "`DampingEstimator`": (lambda d: DampingEstimator(d.inertia, d.noise), "damping_error"),
}
CANDIDATES = [{"lag": [1, 3, 10], "window": [100, None]}, {"alpha": [1e-4, 5e-4]}]
FAULTS = {
    "loads correlated over 0.1 s": {"correlation_time": 0.1},
    "loads correlated over 1 s": {"correlation_time": 1.0},
    "the same, with sensor noise": {"correlation_time": 1.0, "sensor_noise": NOISE},
    "2 of 10 machines unobserved": {"missing": ["G3", "G9"]},
    "the same, with sensor noise too": {"missing": ["G3", "G9"], "sensor_noise": NOISE},
    "7 of 10 machines unobserved": {"missing": [f"G{k}" for k in range(4, 11)]},
    "fourth-order machines with controls": {"grid": "ieee39", "order": 4},
}


def accuracy() -> pd.DataFrame:
    rows = []
    for system, (make, seeds) in SYSTEMS.items():
        models = {name: model for name, (model, _) in ESTIMATORS.items()}
        fits = compare_estimators(models, [make], windows=[600], conditions=CONDITIONS, seeds=seeds)
        for name, (_, figure) in ESTIMATORS.items():
            own = fits[fits["estimator"] == name].groupby("condition")
            errors, coverage = 100 * own[figure].median(), 100 * own["coverage"].mean()
            rows.append(
                {"system": system, "seeds": seeds, "estimator": name}
                | {"clean, %": errors["clean"], "noisy, %": errors["noisy"]}
                | {"ratio": errors["noisy"] / errors["clean"]}
                | {"covered when noisy, %": coverage.astype(object).fillna("-")["noisy"]}
            )
    return pd.DataFrame(rows)


def pick(make: Any, options: dict[str, Any], seed: int) -> dict[str, float]:
    data = make(duration=400, random_state=seed, **options)
    frame = CenterOfInertia(data.inertia).fit_transform(data.frame)
    scorer = make_matrix_scorer(data.state_matrix, data.inertia)
    errors = np.full(len(ParameterGrid(CANDIDATES)), np.nan)
    for at, parameters in enumerate(ParameterGrid(CANDIDATES)):
        with suppress(ValueError):  # a long lag aliases the fastest modes of the 145-bus system
            errors[at] = -scorer(RegressionTheoremA(**parameters).fit(frame), frame)
    splitter = SecondsSplit(1, test_duration=100)
    search = GridSearchCV(RegressionTheoremA(), CANDIDATES, cv=splitter, refit=False).fit(frame)
    return dict(enumerate(errors)) | {"pick": errors[search.best_index_]}


def searches() -> pd.DataFrame:
    rows = []
    for system, (make, seeds) in SYSTEMS.items():
        for condition, options in CONDITIONS.items():
            found = run_seeds(lambda s, case=(make, options): pick(*case, s), seeds // 2)
            picked, means = found.pop("pick"), 100 * found.mean()
            limit = 1.3 * found.min(axis=1)
            rows.append(
                {"system": system, "sensors": condition, "seeds": len(found)}
                | {"pick, %": 100 * picked.mean(), "best, %": means.min(), "worst, %": means.max()}
                | {"pick is close": (picked <= limit).sum()}
                | {"best is close": (found[means.idxmin()] <= limit).sum()}
            )
    return pd.DataFrame(rows)


def verdict(frame: pd.DataFrame) -> dict[str, bool]:
    try:
        doubts = RegressionTheoremA().fit(frame).doubts_
    except ValueError:
        return {"refused": True, "doubted": False}
    return {"refused": False, "doubted": bool(doubts)}


def fresh(n_seeds: int) -> range:
    return range(FIRST_FRESH, FIRST_FRESH + n_seeds)


def refusals() -> pd.DataFrame:
    def sound(seed: int) -> pd.DataFrame:
        """Ten records, cut from one."""
        rng = np.random.default_rng(seed)
        seconds, rate = rng.choice([30, 60, 120]), rng.choice([10, 30, 50])
        frame = rng.choice([make_wscc9, make_ieee39])(
            duration=10 * seconds,
            rate=rate,
            engine="linear",
            noise_at=rng.choice(["machines", "loads"]),
            sensor_noise=rng.choice([0, 1e-4, NOISE]),
            lost_frames=rng.choice([0, 0.05]),
            random_state=seed,
        ).frame
        return pd.DataFrame(verdict(rows) for _, rows in frame.groupby(frame.index // seconds))

    found = {"sound": run_seeds(lambda seed: sound(seed).sum(), fresh(300)).assign(records=10)}
    for n_machines, seconds, seeds in ((50, 30, 20), (50, 200, 20), (200, 200, 3)):
        large = partial(make_neighbours, n_machines, duration=seconds)
        trials = run_seeds(lambda seed, make=large: verdict(make(seed).frame), fresh(seeds))
        found[f"sound, {n_machines} machines, {seconds} s"] = trials.assign(records=1)
    for name, options in FAULTS.items():
        options = {"grid": "ieee39_paper", "engine": "linear"} | options
        trials = run_seeds(
            lambda s, o=options: verdict(make_ambient(**o, random_state=s).frame), fresh(10)
        )
        found[name] = trials.assign(records=1)
    table = pd.DataFrame({name: own.sum() for name, own in found.items()}).T
    return table[["records", "refused", "doubted"]].reset_index(names="record")


def main() -> None:
    method = f"""Linear simulations of classical machines under white noise, at 50 frames/s, on
    seeds from 0. Noisy sensors add white noise of {NOISE:g} rad and rad/s."""
    print(opening("The moment estimators under sensor noise", "sensor_noise", method))
    section(
        "Errors and intervals",
        "The median error on 600 s: of the state matrix, of the Jacobian, or of the median "
        "machine's damping. `LyapunovJacobian` is told the inertias, and `DampingEstimator` also "
        "the level of the load noise. The intervals are nominally 95 %.",
        accuracy(),
    )
    section(
        "The pick of a search",
        f"`GridSearchCV` tries `{CANDIDATES}` for `RegressionTheoremA` on 400 s, of which the "
        "last 100 s are held out. The figures are mean errors of the pick, and of the candidates "
        "that are best and worst on average. Close counts the records on which the error is within "
        "1.3 of that record's own best. That is partly luck: the last column shows how often even "
        "the candidate that is best on average gets there.",
        searches(),
    )
    section(
        "Refusals",
        "Fits of `RegressionTheoremA` that raise an error, and that only warn. The sound records "
        "are of the 9- and 39-bus systems, with 30 to 120 s at 10 to 50 frames/s, noise at the "
        "machines or the loads, up to that sensor noise, and up to 5 % lost frames. The large ones "
        "are of synthetic machines, and the faulty ones are 600 s of the 39-bus system. "
        f"The seeds start at {FIRST_FRESH}.",
        refusals(),
    )


if __name__ == "__main__":
    main()
