"""InertiaEstimator on machines with windings and controls.

Run from the project's root: `python benchmarks/inertia.py > docs/results/inertia.md`.
"""

import warnings

import pandas as pd
from _common import opening
from hybrid import HIGH_SIDES, SYSTEMS, drawn, report, third_party, with_line_errors

from skpmu import InertiaEstimator
from skpmu.datasets import make_detailed
from skpmu.numerics._intervals import Z_95

# The grid, the columns that are kept, and the options of the simulation.
VARIANTS = {
    "`valley`": ("valley", "_", {}),
    "`valley`, high sides": (
        "valley",
        "_[B1]",
        {"sites": HIGH_SIDES + [f"B{site[:2]}" for site in HIGH_SIDES]},
    ),
    "`valley`, M-class filter": ("valley", "_", {"pmu_filter": "M"}),
    "`valley`, constant-current loads": (
        "valley",
        "_",
        {"loads": "current", "turbine_noise": 1e-3},
    ),
    "`ieee39`, PMUs at 5 of 10 machines": ("ieee39", "_G[13579]$", {"turbine_noise": 1e-3}),
    "`wscc9`, governors with a lead": ("wscc9", "_", {}),
}


def trial(frame, grid, truth, n_machines=None):
    """A row for each machine, with the record's own figures repeated."""
    model, n_seen = InertiaEstimator(grid).fit(frame), n_machines or len(truth)
    truth = truth[model.inertia_.index]
    return pd.DataFrame(
        {
            "error": (model.inertia_ / truth - 1).abs(),
            "se": model.inertia_se_ / truth,
            "total": abs(model.total_inertia_ / truth.sum() - 1),
            "total_se": model.total_inertia_se_ / truth.sum(),
            "given": len(truth) / n_seen,
        }
    )


def summary(trials):
    rows = pd.concat(trials)
    return {
        "given": f"{len(rows) / (1 / rows['given']).sum():.0%}",
        "median error": f"{rows['error'].median():.1%}",
        "90th percentile": f"{rows['error'].quantile(0.9):.1%}",
        "median s.e.": f"{rows['se'].median():.1%}",
        "covered": f"{(rows['error'] < Z_95 * rows['se']).mean():.0%}",
        "total's error": f"{rows['total'].median():.1%}",
        "total covered": f"{(rows['total'] < Z_95 * rows['total_se']).mean():.0%}",
    }


def third_party_table(seeds):
    rows, every = [], {"no": [], "yes": []}
    for system in SYSTEMS:
        folder, grid, _ = third_party(system)
        for turbine in (0.0, 1e-3):
            trials = {"no": [], "yes": []}
            for seed in seeds:
                frame = drawn(folder, seed, turbine=turbine)
                trials["no"].append(trial(frame, None, grid.inertia))
                trials["yes"].append(trial(frame, with_line_errors(grid, seed), grid.inertia))
            for told, results in trials.items():
                labels = {"system": system, "turbine noise": f"{turbine:g}", "grid given": told}
                rows.append(labels | summary(results))
                every[told] += results
    labels = {"system": "**all**", "turbine noise": "both"}
    rows += [labels | {"grid given": told} | summary(own) for told, own in every.items()]
    return pd.DataFrame(rows)


def own_table(seeds):
    rows = []
    for name, (grid, columns, options) in VARIANTS.items():
        trials = []
        for seed in seeds:
            data = make_detailed(grid, sensor_bias=0.003, random_state=seed, **options)
            frame, told = data.frame.filter(regex=columns), with_line_errors(data.grid, seed)
            trials.append(trial(frame, told, data.inertia, 5 if grid == "ieee39" else None))
        turbine = f"{options.get('turbine_noise', 2e-4):g}"
        rows.append({"record": name, "turbine noise": turbine} | summary(trials))
    return pd.DataFrame(rows)


def main():
    warnings.simplefilter("ignore")
    method = """`InertiaEstimator` with its defaults, on records of 600 s at 30 frames/s. Every
    channel has white noise of 1e-4 and a constant error of up to 0.3 % or 0.2°, and each load
    wanders by 1 % r.m.s. Where the grid is given, its reactances are 2 % off (r.m.s.), and its
    machine data are used only for machines without a PMU. "Given" is the share of the machines with
    a PMU that get an inertia. Errors are relative to the true M, over those machines and all seeds,
    and "covered" is the share inside the 95 % interval. The seeds start at 0, and the method was
    developed on others."""
    print(opening("Inertia from terminal phasors", "inertia", method))
    text = """Six records a row, drawn from the linearised models of TOPS 0.3.0 (`ieee39` and
    `kundur`, with sixth-order machines) and ANDES 2.0.0 (`ieee14`, GENROU with saturation), in the
    folder `shared` beside the checkout. Turbine noise is the r.m.s. share of the rating."""
    report("Other simulators", text, third_party_table(range(6)))
    text = """Three records a row from `make_detailed`, with the grid given. Turbine noise is the
    r.m.s. share of each machine's output."""
    report("High sides, filters, loads and missing PMUs", text, own_table(range(3)))


if __name__ == "__main__":
    main()
