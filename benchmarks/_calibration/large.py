"""Time and memory on a large system."""

import resource

import numpy as np
import pandas as pd
from _common import section

from _calibration.common import SHARED, judged, percent, timed_fit
from skpmu import ModelCalibrator
from skpmu.datasets import make_detailed
from skpmu.grid import load_grid

ERRORS = {"H": 0.15, "K": 0.4, "KS": 0.4, "R": 0.3}


def report() -> None:
    case, rng, rows = SHARED / "formats" / "psse" / "wecc240", np.random.default_rng(0), []
    true = load_grid(case.with_suffix(".raw"), case.with_suffix(".dyr"))
    constants = true.parameters.set_index(["unit", "model", "parameter"])["value"].items()
    planned = true.with_parameters(
        {k: v * np.exp(ERRORS[k[2]] * rng.normal()) for k, v in constants if k[2] in ERRORS}
    )
    stations = rng.choice(true.base_kv.index[true.base_kv >= 230], 30, replace=False)
    sites = {
        bus: [f"B{bus}"]
        + [
            f"{bus}-{line.from_bus + line.to_bus - bus}-{line.circuit}"
            for line in true.lines.itertuples()
            if bus in (line.from_bus, line.to_bus)
        ]
        for bus in stations
    }
    every = [site for own in sites.values() for site in own]
    data = make_detailed(true, sites=every, missing=true.machines + true.inverters, random_state=0)
    for count in (10, 30):
        seen = {site for bus in stations[:count] for site in sites[bus]}
        frame = data.frame[[name for name in data.frame if name.partition("_")[2] in seen]]
        model, seconds = timed_fit(ModelCalibrator(planned), frame)
        shares = judged(model.modes_, data.swing_modes).mean()
        rows.append(
            {
                "substations": count,
                "channels": frame.shape[1],
                "planned modes right": percent(
                    judged(planned.modes(), data.swing_modes)["right"].mean()
                ),
                "calibrated modes right": percent(shares["right"]),
                "covered": percent(shares[["frequency_hz", "damping_ratio"]].mean()),
                "time (s)": seconds,
                "peak memory (GB)": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
                "doubts": ", ".join(sorted({doubt.kind for doubt in model.doubts_})),
            }
        )
    method = (
        "One record of `wecc240`, with 103 machines, made by skpmu itself. The memory includes the "
        "generator's."
    )
    section("A large system", method, pd.DataFrame(rows))
