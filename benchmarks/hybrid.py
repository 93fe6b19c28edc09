"""HybridA on machines with windings and controls, and on inverter plants.

Run from the project's root: `python benchmarks/hybrid.py > docs/results/hybrid.md`.
"""

import multiprocessing
import resource
import sys
import tempfile
import textwrap
import time
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from _common import opening, section
from scipy.optimize import linear_sum_assignment

from skpmu import HybridA, ModeEstimator
from skpmu.datasets import make_detailed
from skpmu.exceptions import EstimateWarning
from skpmu.grid import load_grid
from skpmu.numerics._intervals import Z_95

THIRD_PARTY = Path(__file__).resolve().parents[2] / "shared" / "detailed"
SYSTEMS = ["ieee39", "kundur", "ieee14"]
TIGHT, LOOSE = (0.01, 0.01), (0.03, 0.02)  # relative in frequency, and in damping ratio
RECORDS = [(600, 0.0), (600, 1e-3), (120, 2e-4)]  # seconds, and turbine noise
HIGH_SIDES = ["11-1", "12-2", "16-3", "17-4", "14-5", "15-6"]
VARIANTS = {
    "terminals": {},
    "high sides": {"sites": HIGH_SIDES + [f"B{site[:2]}" for site in HIGH_SIDES]},
    "constant-current loads": {"loads": "current"},
    "M-class filter": {"pmu_filter": "M"},
    "P-class filter at 10 frames/s": {"pmu_filter": "P", "rate": 10},
}


def third_party_module(name):
    """One of the scripts that draw records from the other simulators' models."""
    if not THIRD_PARTY.exists():
        sys.exit(f"This benchmark needs the other simulators' models, in {THIRD_PARTY}.")
    sys.path.append(str(THIRD_PARTY))
    return import_module(name)


def with_line_errors(grid, seed):
    """Every reactance off by 2 % r.m.s."""
    rng = np.random.default_rng(seed)
    for line in grid.lines.itertuples():
        x = line.x * (1 + 0.02 * rng.standard_normal())
        grid = grid.with_line(line.from_bus, line.to_bus, line.circuit, x=x)
    return grid


def paired(modes, true):
    """For each true eigenvalue, the errors of the row matched to it; NaN if none is left."""
    frequency, damping = true.imag / (2 * np.pi), -true.real / np.abs(true)
    by_frequency = modes["frequency_hz"].to_numpy() / frequency[:, None] - 1
    by_damping = modes["damping_ratio"].to_numpy() - damping[:, None]
    # The cap keeps one missing mode from shifting every other pair.
    rows, matches = linear_sum_assignment(np.minimum(np.hypot(by_frequency, by_damping), 0.1))
    errors = {
        "frequency": by_frequency[rows, matches],
        "damping": by_damping[rows, matches],
        "frequency_se": modes["frequency_se"].to_numpy()[matches] / frequency[rows],
        "damping_se": modes["damping_se"].to_numpy()[matches],
    }
    return pd.DataFrame(errors, index=rows).abs().reindex(range(len(true)))


def is_found(errors, tolerance):
    return (errors["frequency"] < tolerance[0]) & (errors["damping"] < tolerance[1])


def trial(grid, frame, swing, eigenvalues, with_peer=False):
    """Counts for one record, from its true swing modes and all its true eigenvalues."""
    model = HybridA(grid).fit(frame)
    errors, listed = paired(model.modes_, swing), model.modes_["eigenvalue"].to_numpy()
    covered = [errors[name] < Z_95 * errors[f"{name}_se"] for name in ("frequency", "damping")]
    # A mode is false if no true one lies within 10 % of it, or within three of its errors.
    reach = np.maximum(0.1, 3 * model.modes_.eval("frequency_se / frequency_hz + damping_se"))
    counts = {
        "true": len(swing),
        "tight": is_found(errors, TIGHT).sum(),
        "loose": is_found(errors, LOOSE).sum(),
        "covered f": covered[0].sum(),
        "covered ζ": covered[1].sum(),
        "false": np.sum(np.abs(listed[:, None] - eigenvalues).min(axis=1) > reach * abs(listed)),
        "warned": any(issubclass(doubt.category, EstimateWarning) for doubt in model.doubts_),
    }
    if with_peer:
        counts["peer"] = is_found(paired(ModeEstimator().fit(frame).modes_, swing), TIGHT).sum()
    return counts


def summary(trials):
    total = pd.DataFrame(trials).sum()
    shares = {
        "within 1 %, 1 point": "tight",
        "`ModeEstimator`, the same": "peer",
        "within 3 %, 2 points": "loose",
        "frequency covered": "covered f",
        "damping covered": "covered ζ",
    }
    row = {
        name: f"{total[key] / total['true']:.0%}" for name, key in shares.items() if key in total
    }
    return row | {"false modes": int(total["false"]), "fits that warned": int(total["warned"])}


def as_eigenvalues(modes):
    decay = modes["damping_ratio"] / np.sqrt(1 - modes["damping_ratio"] ** 2)
    return 2 * np.pi * modes["frequency_hz"].to_numpy() * (1j - decay.to_numpy())


def third_party(name):
    """A system's folder, its grid with classical machine data, and its true modes."""
    sampler, folder = third_party_module("sampler"), THIRD_PARTY / name
    truth = sampler.load(folder)[3]
    eigenvalues = np.linalg.eigvals(sampler.state_space(folder, 0)[0])
    grid = load_grid(folder, frequency=truth["frequency_hz"])
    return folder, grid, (as_eigenvalues(pd.DataFrame(truth["modes"])), eigenvalues)


def drawn(folder, seed, seconds=600, turbine=2e-4):
    sampler = third_party_module("sampler")
    return sampler.with_bias(sampler.draw(folder, 0, seconds, seed, turbine=turbine), seed)


def accuracy_table(seeds):
    rows = []
    for seconds, turbine in RECORDS:
        trials = {}
        for name in SYSTEMS:
            folder, grid, true = third_party(name)
            trials[name] = [
                trial(with_line_errors(grid, k), drawn(folder, k, seconds, turbine), *true, True)
                for k in seeds
            ]
        trials["**all**"] = [one for own in trials.values() for one in own]
        labels = {"seconds": seconds, "turbine noise": f"{turbine:g}"}
        rows += [labels | {"system": name} | summary(own) for name, own in trials.items()]
    return pd.DataFrame(rows)


def without(frame, machines):
    return frame[[name for name in frame if name[3:] not in machines]]


def placement_table(seeds):
    planning, rows = third_party_module("planning"), []

    def add(system, pmus, data, trials):
        rows.append({"system": system, "PMUs": pmus, "machine data": data} | summary(trials))

    def wrong_model(folder, seed):
        with tempfile.TemporaryDirectory() as into:
            return load_grid(*planning.wrong_model(folder, seed, into)[:2])

    folder, mixed = THIRD_PARTY / "mixed", [f"G{k}" for k in range(1, 6)]
    swing = as_eigenvalues(planning.true_modes(folder))
    for pmus, plants in (("all high sides", mixed), ("the machines' high sides", mixed[:4])):
        records = ((k, planning.observe(folder, "ambient", plants=plants, seed=k)) for k in seeds)
        trials = [trial(wrong_model(folder, k), x, swing, swing) for k, x in records]
        add("mixed", pmus, "wrong dyr", trials)
    for name in SYSTEMS:
        folder, grid, true = third_party(name)
        frames, n = {k: drawn(folder, k) for k in seeds}, len(grid.machines)
        left_out = {k: [grid.machines[(1 + 3 * k + j) % n] for j in (0, 4, 7)] for k in seeds}
        trials = [
            trial(with_line_errors(grid, k), without(x, left_out[k][:1]), *true)
            for k, x in frames.items()
        ]
        add(name, "all terminals but one", "H, x′d", trials)
        if name != "ieee14":
            count = 3 if name == "ieee39" else 1
            trials = [
                trial(wrong_model(folder, k), without(x, left_out[k][:count]), *true)
                for k, x in frames.items()
            ]
            add(name, f"all terminals but {'three' if count > 1 else 'one'}", "wrong dyr", trials)
    return pd.DataFrame(rows)


def variants_table(seeds):
    rows = []
    for variant, options in VARIANTS.items():
        trials = []
        for seed in seeds:
            data = make_detailed("valley", sensor_bias=0.003, random_state=seed, **options)
            frame = data.frame.filter(regex="_[B1]" if "sites" in options else "_")
            true = [table["eigenvalue"].to_numpy() for table in (data.swing_modes, data.modes)]
            trials.append(trial(with_line_errors(data.grid, seed), frame, *true))
        rows.append({"record": variant} | summary(trials))
    return pd.DataFrame(rows)


def rotor_modes(sampler, folder, case, frequency):
    """The n − 1 oscillatory modes of a case in which the rotors take the greatest part."""
    matrix = sampler.state_space(folder, case)[0]
    rotors = np.concatenate(np.nonzero(np.isclose(matrix, 2 * np.pi * frequency, rtol=1e-5)))
    eigenvalues, right = np.linalg.eig(matrix)
    parts = np.abs(right * np.linalg.pinv(right).T)
    shares = parts[rotors].sum(axis=0) / parts.sum(axis=0) * (eigenvalues.imag > 1)
    return eigenvalues[np.argsort(-shares)[: len(rotors) // 2 - 1]]


def outage_table(seeds_by_system):
    sampler, rows = third_party_module("sampler"), []
    for name, seeds in seeds_by_system.items():
        folder, grid, _ = third_party(name)
        out = sampler.load(folder)[-1]["out"]
        true = {
            case: rotor_modes(sampler, folder, case, grid.frequency)
            for case in np.flatnonzero(out >= 0)
        }
        errors = {"`modes_with`": [], "`modes_` unchanged": []}
        for seed in seeds:
            told = with_line_errors(grid, seed)
            model = HybridA(told).fit(drawn(folder, seed))
            for branch in np.unique(out[out >= 0]):
                predicted = model.modes_with(told.without_line(*told.lines.iloc[branch, :3]))
                for case in np.flatnonzero(out == branch):
                    for own, modes in zip(errors.values(), (predicted, model.modes_), strict=True):
                        own.append(paired(modes, true[case]))
        for method, own in errors.items():
            each, worst = pd.concat(own), pd.DataFrame([one.max() for one in own])
            rows.append(
                {
                    "system": name,
                    "prediction": method,
                    "within 1 %, 1 point": f"{is_found(each, TIGHT).mean():.0%}",
                    "within 3 %, 2 points": f"{is_found(each, LOOSE).mean():.0%}",
                    "worst mode's frequency error": f"{worst['frequency'].mean():.1%}",
                    "worst mode's damping error (points)": f"{100 * worst['damping'].mean():.1f}",
                }
            )
    return pd.DataFrame(rows)


def cost(name):
    """One fit, in a process of its own so that the peak memory is its own."""
    warnings.simplefilter("ignore")
    data, seconds = make_detailed(name, random_state=0), []
    for model in (ModeEstimator(), HybridA(data.grid)):
        start = time.process_time()
        model.fit(data.frame)
        seconds.append(time.process_time() - start)
    errors = paired(model.modes_, data.swing_modes["eigenvalue"].to_numpy())
    return {
        "grid": name,
        "machines": len(data.grid.machines),
        "CPU seconds": seconds[1],
        "× ModeEstimator": seconds[1] / seconds[0],
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "within 3 %, 2 points": f"{is_found(errors, LOOSE).mean():.0%}",
    }


def cost_table():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pd.DataFrame(pool.map(cost, ["valley", "ieee39", "ieee145"], chunksize=1))


def report(title, text, table):
    section(title, textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False), table)


def main():
    warnings.simplefilter("ignore")
    method = """`HybridA` has its defaults and phasors at 30 frames/s, with white noise of 1e-4 and
    constant errors of up to 0.3 % and 0.2°. Each load wanders by 1 % r.m.s. It is told the network,
    with every reactance off by up to 2 % in a wrong dyr's case and by 2 % r.m.s. elsewhere. It is
    not told the loads' voltage dependence, and uses no machine data where there is a PMU. Shares
    are of the true swing modes. "Covered" means listed, with the truth inside the 95 % interval. A
    false mode lies over 10 % and over three errors from every true eigenvalue. A fit warned if it
    gave an `EstimateWarning`. The seeds start at 0, and the method was developed on others."""
    print(opening("HybridA on machines with controls", "hybrid", method))
    text = """Eight records a system and row, from every machine's terminal. `ieee39` and `kundur`
    are TOPS's, with sixth-order machines, exciters, governors and stabilisers; `ieee14` is ANDES's,
    with saturation. Turbine noise is the r.m.s. share of each machine's rating. This table and the
    next two need those simulators' models, in the folder `shared` beside the checkout."""
    report("Other simulators", text, accuracy_table(range(8)))
    text = """Four records of 600 s a row, with turbine noise of 2e-4. A wrong dyr has H off by 15 %
    and gains by 40 %. `mixed` is one nonlinear run of ANDES with an inverter plant and turbine
    noise of 1e-3, so only its sensors' errors and its dyr vary."""
    report("High sides, and units without a PMU", text, placement_table(range(4)))
    text = """Fitted on 600 s of the intact grid with turbine noise of 2e-4 (one record of `ieee39`,
    five of `kundur`), and judged on every stored outage case. Each case also moves the loads and
    the dispatch by up to 5 %, which the estimator is not told. The worst mode's error is the mean
    over the cases."""
    report("Modes after an outage", text, outage_table({"ieee39": range(1), "kundur": range(5)}))
    text = """Three records of 600 s a row from `make_detailed("valley")`, which has five machines
    of several makes and a solar plant. Turbine noise is 2e-4 of each machine's output."""
    report("Loads and PMU filters", text, variants_table(range(3)))
    text = """One record of 600 s from `make_detailed`, with turbine noise of 2e-4 and the exact
    network, on one core of an AMD EPYC. The peak includes the simulation."""
    report("Time and memory", text, cost_table())


if __name__ == "__main__":
    main()
