"""Accuracy of the moment estimators where their assumptions hold, and of their error bars."""

from typing import Any

import numpy as np
import pandas as pd
from _common import markdown_table, opening, run_seeds

from skpmu import DampingEstimator, LyapunovJacobian, MaxLikelihoodA, RegressionTheoremA
from skpmu.datasets import make_ieee39, make_wscc9
from skpmu.frame import change_reference
from skpmu.metrics import match_modes, relative_error
from skpmu.model_selection import required_duration
from skpmu.preprocessing import CenterOfInertia

OPENING = opening(
    "The moment estimators on ideal records",
    "papers_estimators",
    """The records are ideal: classical machines, white load noise and exact sensors, at 50
    frames/s, on seeds from 0. `LyapunovJacobian` is told the true inertias and damping, and
    `DampingEstimator` the true inertias and noise levels. The others are told nothing, but for
    the inertias that define the centre of inertia.""",
)


def errors(seed: int) -> dict[tuple[str, str], float]:
    data, rng = make_ieee39(random_state=seed), np.random.default_rng(seed)
    truth = change_reference(data.state_matrix, "coi", data.inertia)
    forms = {
        "whole": data.frame,
        "a tenth of the frames lost": data.frame[rng.random(len(data.frame)) > 0.1],
        "60 shuffled pieces": [data.frame.iloc[500 * k :][:500] for k in rng.permutation(60)],
    }
    models = {
        "`LyapunovJacobian`": LyapunovJacobian(data.inertia, data.damping),
        "`RegressionTheoremA`": RegressionTheoremA(),
        "`MaxLikelihoodA`": MaxLikelihoodA(),
        "`MaxLikelihoodA(constrained=True)`": MaxLikelihoodA(constrained=True),
    }
    figures = {}
    for form, frames in forms.items():
        centred = CenterOfInertia(data.inertia).fit_transform(frames)
        for name, model in models.items():
            figures[name, form] = relative_error(model.fit(centred).state_matrix_, truth)
        for name, exact in (
            ("`DampingEstimator`", True),
            ("`DampingEstimator(exact=False)`", False),
        ):
            damping = DampingEstimator(data.inertia, data.noise, exact=exact).fit(frames).damping_
            figures[name, form] = float(np.median(np.abs(damping / data.damping - 1)))
    return figures


def covered(make: Any, seed: int) -> dict[str, float]:
    data = make(engine="linear", random_state=seed)
    model = RegressionTheoremA().fit(data.frame)
    matches = match_modes(model.modes_, data.modes).dropna()
    modes = model.modes_.loc[matches["match"]]
    damping = DampingEstimator(data.inertia, data.noise).fit(data.frame)
    frequency_errors = (matches["frequency_error"] * matches["frequency_hz"]).to_numpy()
    scores = {
        "matrix entries": (model.state_matrix_ - data.state_matrix) / model.standard_errors_,
        "mode frequency": frequency_errors / modes["frequency_se"],
        "mode damping": matches["damping_error"].to_numpy() / modes["damping_se"],
        "machine damping": (damping.damping_ - data.damping) / damping.damping_se_,
    }
    return {name: 100 * np.mean(np.abs(np.asarray(z)) < 1.96) for name, z in scores.items()}


def duration_row(system: str, make: Any) -> dict[str, Any]:
    duration = required_duration(make(duration=1), matrix_error=0.05, reference="coi")

    def trial(seed: int) -> dict[str, float]:
        data = make(duration=duration, engine="linear", random_state=seed)
        model = RegressionTheoremA().fit(CenterOfInertia(data.inertia).fit_transform(data.frame))
        truth = change_reference(data.state_matrix, "coi", data.inertia)
        return {"error": relative_error(model.state_matrix_, truth)}

    reached = 100 * np.sqrt((run_seeds(trial, 100)["error"] ** 2).mean())
    return {"system": system, "seconds for 5 %": round(duration), "rms error reached, %": reached}


def main() -> None:
    systems = {"9-bus": make_wscc9, "39-bus": make_ieee39}
    medians = 100 * run_seeds(errors).median()
    medians.index = pd.MultiIndex.from_tuples(medians.index, names=["estimator", None])
    print(OPENING)
    print("## Median error, %\n")
    print("`ieee39_paper`, nonlinear, 600 s, 20 seeds. The error is that of A")
    print("relative to the centre of inertia, or of the median machine's D.\n")
    print(markdown_table(medians.unstack(sort=False).reset_index()))

    print("\n## Coverage of 95 % intervals, %\n")
    print(
        "`RegressionTheoremA` and `DampingEstimator` on clean absolute states, 600 s, 100 seeds.\n"
    )
    rows = [
        {"system": system, **run_seeds(lambda seed, make=make: covered(make, seed), 100).mean()}
        for system, make in systems.items()
    ]
    print(markdown_table(pd.DataFrame(rows)))

    print("\n## How long to record\n")
    print("`required_duration`, and `RegressionTheoremA` on 100 records of that length.\n")
    print(markdown_table(pd.DataFrame([duration_row(*item) for item in systems.items()])))


if __name__ == "__main__":
    main()
