"""How often diagnose() objects to a fit."""

from typing import Any

import pandas as pd
from _common import markdown_table, opening, run_seeds

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39, make_wscc9
from skpmu.grid import load_grid
from skpmu.model_selection import diagnose

N_SEEDS = 20

OPENING = opening(
    "How often `diagnose` objects",
    "diagnostics",
    f"""Each count is the fits, of {N_SEEDS} on seeds from 0, in which some check does not pass.
    The records are nonlinear simulations of classical machines, 300 s at 50 frames/s, with
    absolute angles and speeds. `RegressionTheoremA` has `plain=True`. `StructuredA` is told the
    true inertias. It allows for sensor
    noise and coloured loads, so it should pass there; both estimators should pass on clean
    records, and fail in the last two rows.""",
)


def objections(make: Any, options: dict[str, Any], seed: int) -> dict[str, bool]:
    data = make(**{"duration": 300, **options}, random_state=seed)
    models = (RegressionTheoremA(plain=True), StructuredA(data.inertia))
    return {f"`{type(m).__name__}`": not diagnose(m.fit(data.frame), data.frame).ok for m in models}


def main() -> None:
    trip = {150: load_grid("ieee39_paper").without_line(22, 23)}
    cases = {
        "9-bus, clean": (make_wscc9, {}),
        "9-bus, clean, 60 s": (make_wscc9, {"duration": 60}),
        "39-bus, clean": (make_ieee39, {}),
        "39-bus, clean, noise at the loads": (make_ieee39, {"noise_at": "loads"}),
        "39-bus, clean, a tenth of the frames lost": (make_ieee39, {"lost_frames": 0.1}),
        "9-bus, sensor noise 1e-3": (make_wscc9, {"sensor_noise": 1e-3}),
        "39-bus, sensor noise 1e-3": (make_ieee39, {"sensor_noise": 1e-3}),
        "39-bus, load correlation time 1 s": (make_ieee39, {"correlation_time": 1.0}),
        "39-bus, machines 3 and 9 unobserved": (make_ieee39, {"missing": ["G3", "G9"]}),
        "39-bus, line 22-23 trips half-way": (make_ieee39, {"events": trip}),
    }
    rows = [
        {"record": name, **run_seeds(lambda s, case=case: objections(*case, s), N_SEEDS).sum()}
        for name, case in cases.items()
    ]
    print(OPENING)
    print(markdown_table(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
