"""What each preprocessing step does to the damping that the estimators read."""

import numpy as np
import pandas as pd
from _common import markdown_table, opening, run_seeds

from skpmu import ModeEstimator, RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39
from skpmu.preprocessing import CenterOfInertia, Decimate, Detrend, SpeedFromAngle

SEEDS = 10
STEPS = [
    None,
    Detrend(cutoff=0.02),
    SpeedFromAngle(),
    SpeedFromAngle(difference="central"),
    Decimate(10),
]

OPENING = opening(
    "Damping after each preprocessing step",
    "preprocessing",
    f"""The decay rate in 1/s that each estimator gives the modes of `ieee39_paper`, all nine of
    which decay at 1/s: the median over the modes and seeds 0 to {SEEDS - 1}. The records are
    600 s at 50 frames/s, relative to the centre of inertia. `StructuredA` is told the true
    inertias.""",
)


def trial(seed: int) -> dict[tuple[str, str], float]:
    """The median decay rate of the modes, which is 1/s for each in truth, and their number."""
    data = make_ieee39(duration=600, random_state=seed)
    frame = CenterOfInertia(data.inertia).fit_transform(data.frame)
    figures = {}
    for step in STEPS:
        name = "none" if step is None else f"`{step}`"
        filtered = frame if step is None else step.fit_transform(frame)
        for model in (RegressionTheoremA(plain=True), StructuredA(data.inertia), ModeEstimator()):
            modes = model.fit(filtered).modes_
            decay = -np.real(modes["eigenvalue"][modes["frequency_hz"] > 0.2])
            plain = "(plain=True)" * getattr(model, "plain", False)
            figures[name, f"`{type(model).__name__}{plain}`"] = float(np.median(decay))
        figures[name, "modes that `ModeEstimator` reports"] = float(len(modes))
    return figures


def main() -> None:
    medians = run_seeds(trial, SEEDS).median()
    rows: dict[str, dict[str, float]] = {}
    for (step, column), figure in medians.items():
        rows.setdefault(step, {})[column] = figure
    print(OPENING)
    print(markdown_table(pd.DataFrame(rows).T.reset_index(names="step")))


if __name__ == "__main__":
    main()
