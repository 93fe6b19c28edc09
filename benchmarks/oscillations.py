"""ForcedOscillationLocator against known sources.

Run ``python benchmarks/oscillations.py``. The tables on third-party records need the folder
``shared`` beside the checkout, and are left out without it.
"""

import json
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from typing import Any

import _ringdowns
import numpy as np
import pandas as pd
from _common import SHARED, opening, section
from scipy.signal import lfilter

from skpmu import ForcedOscillationLocator
from skpmu.datasets import Brake, Forcing, GeneratorTrip, LineTrip, LoadStep, make_detailed
from skpmu.exceptions import DataWarning
from skpmu.io import read_pmu

SAME_HZ = 0.02
CONTEST = {
    1: (0.82, "1431"),
    3: (0.379, "1131, not monitored"),
    4: (0.379, "3831, not monitored"),
    7: (0.379, "2634"),
    9: (0.762, "6533 and 4131"),
    11: (0.614, "4009, which is no plant"),
}
# Each system's machines and loads that are forced in turn.
SYSTEMS = {
    "ieee39": ([f"G{n}" for n in range(2, 10)], ["L4", "L8", "L16", "L20"]),
    "wscc9": (["G1", "G2", "G3"], ["L5", "L6", "L8"]),
}


def located(frame: pd.DataFrame) -> pd.DataFrame:
    return ForcedOscillationLocator().fit(frame).oscillations_


def outcomes(found: pd.DataFrame, sources: dict[str, float]) -> Iterator[dict[str, Any]]:
    """For each true source (site: Hz), what became of it; the first row judges the record."""
    has_wrong_name = bool(set(found["source"].dropna()) - set(sources))
    for at, (site, hertz) in enumerate(sources.items()):
        rows = found[(found["frequency_hz"] - hertz).abs() < SAME_HZ]
        yield {
            "sources": 1,
            "oscillation found": len(rows) > 0,
            "source named": site in set(rows["source"]),
            "not among the monitored units": rows["verdict"].str.startswith("not").any(),
            "undecided": (rows["verdict"] == "undecided").any(),
            "records": at == 0,
            "records with a wrong name": at == 0 and has_wrong_name,
        }


def counted(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows).groupby("source is").sum()
    return pd.concat([table, table.sum().to_frame("all").T]).rename_axis("source is").reset_index()


def other_simulators() -> tuple[pd.DataFrame, str]:
    folder, rows, quiet = SHARED / "oscillations", [], []
    truth = json.loads((folder / "truth.json").read_text())
    for name, record in (truth["forced"] | truth["ringdowns"]).items():
        found = located(pd.read_parquet(folder / name))
        if not (sources := record.get("sources")):
            quiet.append(found.empty)
            continue
        first = sources[0]
        kind = "load" if first["kind"] == "load" else "generator"
        label = f"{record['strength']}, " + (
            f"monitored {kind}" if first["monitored"] else "not monitored"
        )
        true = {source["site"]: source["frequency_hz"] for source in sources}
        rows += [{"source is": label} | row for row in outcomes(found, true)]
    note = f"Of {len(quiet)} ambient and ringdown records, {sum(quiet)} list no oscillation."
    return counted(rows), note


def contest() -> pd.DataFrame:
    rows = []
    for case, (hertz, source) in CONTEST.items():
        found = located(read_pmu(SHARED / "oscillations" / "contest" / f"Case{case}"))
        first = found.iloc[0]
        rows.append(
            {
                "case": case,
                "true (Hz)": hertz,
                "true source": source,
                "oscillations": found["oscillation"].nunique(),
                "found (Hz)": first["frequency_hz"],
                "on (s)": f"{first['start']:.0f} to {first['end']:.0f}",
                "verdict": first["verdict"],
                "look at": ", ".join(found["look_at"].dropna()),
            }
        )
    return pd.DataFrame(rows)


def new_england() -> pd.DataFrame:
    frame, rows = read_pmu(SHARED / "field" / "isone" / "case3_rebuilt.csv"), []
    for start, stop in [(0, 180), (50, 80), (60, 110), (75, 90), (80, 120), (90, 120), (100, 130)]:
        found = located(frame.loc[start:stop])
        found = found[(found["frequency_hz"] - 1.14).abs() < 2 * SAME_HZ]
        row: dict[str, Any] = {"window (s)": f"{start} to {stop}"}
        for one in found.iloc[:1].itertuples():
            row |= {
                "found (Hz)": f"{one.frequency_hz:.3f}",
                "on (s)": f"{one.start:.0f} to {one.end:.0f}",
                "MW": f"{one.amplitude_mw:.0f}",
                "Mvar": f"{one.amplitude_mvar:.0f}",
                "verdict": one.verdict,
                "look at": f"`{one.look_at}`",
            }
        rows.append(row)
    return pd.DataFrame(rows).fillna({"found (Hz)": "none"}).fillna("")


def powers(frame: pd.DataFrame) -> np.ndarray:
    vm, va, im, ia = (
        frame.filter(regex=f"^{part}_").to_numpy() for part in ("vm", "va", "im", "ia")
    )
    power = vm * im * np.exp(1j * (va - ia))
    return np.hstack([power.real, power.imag])


def forced_record(seed: int) -> tuple[pd.DataFrame, Forcing]:
    """A forcing at random, scaled to stand 30 to 40 dB above the ambient periodogram of P or Q."""
    rng = np.random.default_rng(seed)
    system = "wscc9" if seed % 3 == 0 else "ieee39"
    at = str(rng.choice(["governor", "exciter", "load"], p=[0.4, 0.4, 0.2]))
    site = str(rng.choice(SYSTEMS[system][at == "load"]))
    forcing = Forcing(site, 0.25 * 10 ** rng.uniform(), 1e-3, at=at)
    options = {"duration": 120, "engine": "linear", "pmu_filter": "P", "random_state": seed}
    ambient = make_detailed(system, **options).frame
    forced = make_detailed(system, forcing=forcing, **options).frame

    hertz = forcing.frequency + np.arange(-8, 9) / 120
    waves = np.exp(-2j * np.pi * np.outer(hertz, ambient.index)) * np.hanning(len(ambient))
    noise = np.mean(np.abs(waves @ (powers(ambient) - powers(ambient).mean(axis=0))) ** 2, axis=0)
    # Hann's window lowers a sinusoid's peak by a third against the noise.
    height = 1.5 * np.max(np.abs(waves[8] @ (powers(forced) - powers(ambient))) ** 2 / noise)
    return ambient + (forced - ambient) * np.sqrt(10 ** rng.uniform(3, 4) / height), forcing


def simulated() -> pd.DataFrame:
    rows = []
    for seed in range(60):
        frame, forcing = forced_record(seed)
        views = {"a load, not monitored": frame}
        if forcing.at != "load":
            others = frame.loc[:, ~frame.columns.str.endswith(f"_{forcing.site}")]
            views = {f"a monitored {forcing.at}": frame, "a machine, not monitored": others}
        for label, view in views.items():
            found = outcomes(located(view), {forcing.site: forcing.frequency})
            rows += [{"source is": label} | row for row in found]
    return counted(rows)


def false_alarms() -> pd.DataFrame:
    events = {
        "none": {},
        "fault, then line 16-21 trips": {30: LineTrip(16, 21, fault_cycles=5)},
        "load 4 steps by half": {30: LoadStep(bus=4, change=0.5)},
        "G3 trips": {30: GeneratorTrip("G3")},
        "300 MW brake at bus 4": {30: Brake(bus=4, power=3.0, duration=0.5)},
    }

    def lists_one(event: dict, seed: int) -> bool:
        data = make_detailed("ieee39", duration=60, events=event or None, random_state=seed)
        return not located(data.frame).empty

    return pd.DataFrame(
        {"event": label, "with an oscillation (of 10)": sum(lists_one(event, s) for s in range(10))}
        for label, event in events.items()
    )


def large_record() -> pd.DataFrame:
    """An hour of 50 units, which share a mode and, in the second row, a forcing."""
    rng, seconds = np.random.default_rng(0), np.arange(108_000) / 30
    mode = 2e-5 * lfilter([1], [1, -1.98 * np.cos(0.15), 0.99**2], rng.normal(size=len(seconds)))
    names = [f"{quantity}_G{k}" for k in range(50) for quantity in ("vm", "va", "im", "ia")]
    rows = []
    for size in (0, 3e-3):
        swing = mode + size * np.sin(2 * np.pi * 1.3 * seconds) * (seconds > 900)
        values = np.outer(rng.normal(size=200), swing).T + np.tile([1, 0.2, 3, 0.1], 50)
        values += 1e-4 * rng.normal(size=values.shape)
        frame, start = pd.DataFrame(values, seconds, names, copy=False), time.process_time()
        n_found, cpu = len(located(frame)), time.process_time() - start
        tracemalloc.start()
        located(frame)
        peak = tracemalloc.get_traced_memory()[1] / values.nbytes
        tracemalloc.stop()
        rows.append(
            {"oscillations found": n_found, "CPU time (s)": cpu, "peak memory / data": peak}
        )
    return pd.DataFrame(rows)


def forced_oscillations() -> None:
    if (SHARED / "oscillations").is_dir():
        table, note = other_simulators()
        section(
            "Sources in records from other simulators",
            "Kundur's system from ANDES and the 39-bus from TOPS, linearised; 120 s. A weak "
            "oscillation stands 15 dB above the ambient periodogram, and a strong one 35 dB. "
            + note,
            table,
        )
        section(
            "The 2021 IEEE-NASPI contest",
            "Six of its 13 cases: 90 s of the 240-bus WECC model, forced from 30 s, as `read_pmu` "
            "gives them. The key is second-hand. These cases, the records above and ISO-NE's were "
            "at hand while the method was made.",
            contest(),
        )
    if (SHARED / "field").is_dir():
        section(
            "ISO New England, case 3",
            "The published oscillation is at 1.13 Hz. It is largest at substation 2, peaks at "
            "86 s, and dies away from about 98 s.",
            new_england(),
        )
    section(
        "Sources in simulated records",
        "120 s of `make_detailed` (39-bus and 9-bus, every machine's terminal, class P filter), "
        "seeds 0 to 59. One forcing between 0.25 and 2.5 Hz stands 30 to 40 dB above the ambient "
        "periodogram. Each forced machine is tried with and without its PMU.",
        simulated(),
    )
    section("Records without a forcing", "60 s of the 39-bus, seeds 0 to 9.", false_alarms())
    section(
        "Time and memory",
        "An hour of 200 channels at 30 frames/s (173 MB), without a forcing and with one. The "
        "checks of the channels are included.",
        large_record(),
    )


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    method = """`ForcedOscillationLocator()` runs with its defaults: it is told no frequency, no
    time and no list of units. An oscillation is found if one is listed within 0.02 Hz of it."""
    print(opening("Forced oscillations and ringdowns", "oscillations", method))
    forced_oscillations()
    _ringdowns.main()


if __name__ == "__main__":
    main()
