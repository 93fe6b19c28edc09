"""What `skpmu analyze` finds in other people's records, beside what the last release finds."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from _common import RELEASE, ROOT, SHARED, opening, section, unpack_commit

Report = dict[str, Any]
FOLDER = SHARED / "oscillations"
SAME_HZ = 0.02
# The files and options, and what is published or was measured by other means.
FIELD = {
    "ISO New England": ("isone/case3_rebuilt.csv", "1.13 Hz at Sub:2, from 40 to 135 s"),
    "two 345 kV terminals": (
        "oge/terminal_1.csv oge/terminal_107.csv",
        "an event at 120 s; a mode at 0.41 Hz; narrow lines at 4.62 and 5.00 Hz",
    ),
    "OpenPMU": ("openpmu/rio_2012-12-12.csv", "the device's own lines at 1, 2, 3 and 4 Hz"),
    "a distribution PMU": ("upmu/B90_raw_data.csv", "a sag of 13 %"),
    "95 angles": (
        "wide_area_angles/raw_data.csv --columns va --rate 10",
        "an event at 17 s; modes at 0.18 to 0.28 Hz",
    ),
}
# One process for all records, since the imports take longer than a short record.
ANALYZE = """
import json, sys
from skpmu.cli import main
for number, arguments in enumerate(json.loads(sys.argv[2])):
    main(["analyze", *arguments, "--json", f"{sys.argv[1]}/{number}.json"])
"""


def analysed(code: Path | str, commands: list[list[str]]) -> list[Report]:
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [sys.executable, "-c", ANALYZE, out, json.dumps(commands)],
            cwd=SHARED / "field",
            env=os.environ | {"PYTHONPATH": str(code)},
            capture_output=True,
            check=True,
        )
        return [json.loads(Path(out, f"{k}.json").read_text()) for k in range(len(commands))]


def ringing(report: Report) -> list[dict[str, float]]:
    return [mode for event in report["events"] for mode in event["modes"] or []]


def worded(modes: list[dict[str, float]]) -> str:
    return ", ".join(f"{mode['frequency_hz']:.2f} ({mode['damping_ratio']:.0%})" for mode in modes)


def field(code: Path | str) -> Iterator[dict[str, str]]:
    reports = analysed(code, [arguments.split() for arguments, _ in FIELD.values()])
    for (name, (_, known)), report in zip(FIELD.items(), reports, strict=True):
        yield {
            "record": name,
            "known": known,
            "findings": "; ".join(one["headline"] for one in report["findings"]),
            "ambient modes, Hz": worded(report["modes"]),
            "ringing, Hz": worded(ringing(report)),
        }


def simulated(code: Path | str) -> dict[str, int]:
    truth = json.loads((FOLDER / "truth.json").read_text())
    records = truth["forced"] | truth["ringdowns"]
    reports = analysed(code, [[str(FOLDER / name)] for name in records])
    counts = dict.fromkeys(["found", "named", "wrong names", "invented", "ringdowns right"], 0)
    for record, report in zip(records.values(), reports, strict=True):
        sources, lines = record.get("sources", []), report["sustained"]
        named = {site for line in lines for site in line["sources"]}
        true_hz, found_hz = ([one["frequency_hz"] for one in own] for own in (sources, lines))
        counts["found"] += sum(is_among(hertz, found_hz) for hertz in true_hz)
        counts["invented"] += sum(not is_among(hertz, true_hz) for hertz in found_hz)
        counts["named"] += len(named & {one["site"] for one in sources})
        counts["wrong names"] += len(named - {one["site"] for one in sources})
        if "modes" in record:
            true = max(record["modes"], key=lambda mode: mode["energy_share"])
            counts["ringdowns right"] += any(
                abs(mode["frequency_hz"] / true["frequency_hz"] - 1) < 0.03
                and abs(mode["damping_ratio"] - true["damping_ratio"]) < 0.02
                for mode in ringing(report)
            )
    n_sources = sum(len(record.get("sources", [])) for record in records.values())
    return {"sources": n_sources} | counts | {"of": len(truth["ringdowns"])}


def is_among(hertz: float, others: list[float]) -> bool:
    return any(abs(hertz - other) < SAME_HZ for other in others)


if __name__ == "__main__":
    method = f"""`skpmu analyze` is given each record and no grid. The release is commit {RELEASE}.
    These records were at hand while both were made, so the figures show that nothing was lost, and
    not how a new record will fare."""
    print(opening("Other people's records", "records", method))
    with tempfile.TemporaryDirectory() as released:
        unpack_commit(RELEASE, released)
        versions = {"release": released, "now": ROOT}
        rows = [{"code": name} | row for name, code in versions.items() for row in field(code)]
        section(
            "Real PMUs",
            "The records' origins and what is known of them are in `shared/field/README.md`.",
            pd.DataFrame(rows).sort_values("record", kind="stable"),
        )
        section(
            "Forced oscillations and ringdowns from ANDES and TOPS",
            f"A source is found if an oscillation is listed within {SAME_HZ} Hz of it, and one "
            "that is near no source is invented. Some sources have no PMU, and cannot be named. A "
            "ringdown is right if its strongest mode is within 3 % and 2 points of damping.",
            pd.DataFrame({"code": name} | simulated(code) for name, code in versions.items()),
        )
