"""When each file of an archive starts and ends."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._archive import archive_seconds
from skpmu.analysis._recording import site_of
from skpmu.io import read_pmu

_FIRST_ROWS = 1000

Entry = dict[str, Any]


def signature_of(path: Path, options: dict[str, Any]) -> str:
    """It changes with the file, and with how it is read."""
    status = path.stat()
    return digest(str(path.resolve()), status.st_size, status.st_mtime_ns, options)


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def entry_of(path: Path, options: dict[str, Any], is_whole: bool) -> Entry:
    """The ``start`` of a file and, if it is read whole, its ``end``; or else an ``error``."""
    try:
        with gathering():
            rows = None if is_whole else _FIRST_ROWS
            data, report = read_pmu(path, chunksize=rows, return_report=True, **options)
            frame = data if is_whole else next(data)
    except (ValueError, OSError) as error:
        return {"error": str(error)}
    start, end = archive_seconds(frame.index[[0, -1]]).tolist()
    entry = {
        "start": start,
        "is_dated": isinstance(frame.index[0], pd.Timestamp),
        "timezone": report.timezone,
        "nominal_frequency": report.nominal_frequency,
        "channels": digest(*frame),
        "sites": list(dict.fromkeys(map(site_of, frame))),
        "bytes": path.stat().st_size,
    }
    return entry | ({"end": end + 1 / report.rate} if is_whole else {})


def may_reach(entries: dict[str, Entry], first: float, last: float) -> Iterable[str]:
    """The files that may have data in a range, judged by their starts alone.

    A file is over once another of its channels, and of about its size, has begun.
    """
    latest: dict[str, list[Entry]] = {}
    for entry in entries.values():
        if entry["start"] <= first:
            latest.setdefault(entry["channels"], []).append(entry)
    for name, entry in entries.items():
        later = (e for e in latest.get(entry["channels"], []) if e["start"] > entry["start"])
        if entry["start"] < last and not any(2 * e["bytes"] > entry["bytes"] for e in later):
            yield name
