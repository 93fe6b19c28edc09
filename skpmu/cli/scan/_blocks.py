"""The work on the blocks that share their files. It only reads, so it may run on any machine."""

from typing import Any

from skpmu._doubts import gathering
from skpmu.analysis import Analysis
from skpmu.analysis._archive import analyze_block
from skpmu.analysis._setting import Setting
from skpmu.cli.watch._recorder import as_stored, name_of
from skpmu.io import read_pmu
from skpmu.report._json import plain
from skpmu.report._scan import event_page

_CLIP = 30.0, 60.0  # s before an event's start, and after it

Made = tuple[dict[str, Any], dict[str, Any]]  # a block's result, and its files by their names


def scan_blocks(
    paths: list[str], spans: list[tuple[float, float]], options: dict[str, Any], setting: Setting
) -> list[Made]:
    try:
        with gathering():
            frame, reading = read_pmu(paths, return_report=True, **options)
        found = [analyze_block(frame, reading, span, setting) for span in spans]
    except (ValueError, OSError) as error:
        return [({"failures": {"block": str(error)}}, {}) for _ in spans]
    return [({}, {}) if one is None else _made(*one) for one in found]


def _made(analysis: Analysis, tables: dict[str, Any]) -> Made:
    events, files = tables["events"].assign(page=None, clip=None), dict[str, Any]()
    recording, reading = analysis.recording, analysis.reading
    for at, event in events["event"].items():
        start, kind = analysis.events.loc[event, ["start", "kind"]]
        name = f"{name_of(recording.stamp(start))}_{kind}"
        page, clip = events.loc[at, ["page", "clip"]] = (
            f"events/{name}.html",
            f"clips/{name}.parquet",
        )
        rows = recording.between(start - _CLIP[0], start + _CLIP[1])
        files[clip] = as_stored(rows, reading.units, reading.timezone).to_parquet()
        files[page] = event_page(analysis, event, clip)
    return plain(tables | {"events": events}), files
