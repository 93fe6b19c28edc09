"""``skpmu scan``."""

import math
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any

import joblib

from skpmu import __version__
from skpmu._doubts import gathering
from skpmu._progress import with_progress
from skpmu.analysis._archive import EPOCH, LEAD, TRAIL, survey_of
from skpmu.analysis._setting import Setting
from skpmu.cli._arguments import add_grid, add_range, add_reading, add_units, path, positive, whole
from skpmu.cli._files import write_all
from skpmu.cli._inputs import input_paths, read_grid, read_sites, reader_options
from skpmu.cli._range import range_of
from skpmu.cli._terminal import show
from skpmu.cli.scan._blocks import scan_blocks
from skpmu.cli.scan._catalogue import Entry, digest, entry_of, may_reach, signature_of
from skpmu.cli.scan._store import Store
from skpmu.io import QualityReport
from skpmu.io._paths import files_of
from skpmu.model_selection._windows import in_parallel
from skpmu.report._document import Item, Section
from skpmu.report._scan import index_page, scan_findings, scan_tables
from skpmu.report._words import RecordClock, counted, length

_SHORTEST_WINDOW = 60.0  # s
_MOST_BLOCKS = 200_000
_EXAMPLES = """examples:
  skpmu scan archive --out results
  skpmu scan 'archive/2025-04-*.parquet' --out results --start 2025-04-28T06:00 --jobs 4
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "archive", nargs="+", type=path, metavar="ARCHIVE", help="folders, patterns or files"
    )
    group = parser.add_argument_group("analysis")
    add_range(group)
    seconds = "seconds of data for each estimate of the modes (default: 600)"
    group.add_argument("--window", type=positive, default=600.0, metavar="S", help=seconds)
    add_grid(group)
    add_units(group)
    add = parser.add_argument_group("output and work").add_argument
    add("--out", type=path, required=True, metavar="DIR", help="a later scan adds to this folder")
    add("--force", action="store_true", help="replace files in it that no scan wrote")
    add(
        "--jobs", type=whole, default=1, metavar="N", help="processes; 0 for all cores (default: 1)"
    )
    add("--cluster", metavar="ADDRESS", help="of a Dask scheduler whose workers see the same paths")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    """Analyse what is new or has changed, and write the tables of the whole."""
    if arguments.window < _SHORTEST_WINDOW:
        raise ValueError(f"--window must be at least {_SHORTEST_WINDOW:g} s, for modes to show.")
    out = arguments.out.resolve()
    found = dict.fromkeys(
        file.resolve() for source in arguments.archive for file in files_of(source)
    )
    # The results of an earlier scan may lie inside the archive's folder.
    is_results = (out / ".skpmu").is_dir() and out not in map(Path.resolve, arguments.archive)
    if not is_results and any(file.is_relative_to(out) for file in found):
        raise ValueError(f"--out {arguments.out} holds the archive itself. Choose another folder.")
    files = [file for file in found if not file.is_relative_to(out)]
    for file in files:
        file.stat()  # one that is not there is a slip of the pen, and no damaged file
    with ExitStack() as resources:
        if arguments.cluster:
            from dask.distributed import Client

            resources.enter_context(Client(arguments.cluster))
            resources.enter_context(joblib.parallel_config(backend="dask"))
        _Scan(arguments, files).run()


class _Scan:
    def __init__(self, arguments: Namespace, files: list[Path]) -> None:
        self._arguments, self._options = arguments, reader_options(arguments)
        self._grid_files = input_paths(files, arguments)[len(files) :]
        self._n_jobs = -1 if arguments.cluster or not arguments.jobs else arguments.jobs
        self._signatures = {str(file): signature_of(file, self._options) for file in files}
        self._store = Store(arguments.out, arguments.force)
        self._entries: dict[str, Entry] = self._store.load("files")  # by signature
        self._outdated: set[str] = set()  # pages and clips of events that are gone

    def run(self) -> None:
        arguments = self._arguments
        has_range = arguments.start is not None or arguments.end is not None
        entries = self._catalogue(list(self._signatures), is_whole=not has_range)
        sites = list(dict.fromkeys(site for entry in entries.values() for site in entry["sites"]))
        usual = min(entries.values(), key=lambda entry: entry["start"])
        clock = RecordClock(EPOCH if usual["is_dated"] else 0.0, (0, 0))
        first, last = (
            usual["start"],
            max(float(entry.get("end") or entry["start"]) for entry in entries.values()),
        )
        reading = QualityReport(
            start=clock.stamp(first), end=clock.stamp(last), timezone=usual["timezone"]
        )
        first, last = (first + seconds for seconds in range_of(reading, arguments))
        entries = self._catalogue(
            list(may_reach(entries, first - LEAD, last + TRAIL)), is_whole=True
        )
        first = max(first, min((entry["start"] for entry in entries.values()), default=math.inf))
        last = min(last, max((entry["end"] for entry in entries.values()), default=-math.inf))
        if first >= last:
            raise ValueError("There is no data between --start and --end.")
        with gathering() as doubts:
            grid = read_grid(arguments, usual["nominal_frequency"])
        setting = Setting(grid, read_sites(arguments), arguments.unit, arguments.base_mva)
        setting.check_names(sites)
        blocks = self._blocks(entries, first, last, setting)
        clock = clock._replace(span=(first, last))
        self._report(blocks, clock, usual["timezone"], len(entries), list(map(str, doubts)))

    def _catalogue(self, names: list[str], is_whole: bool) -> dict[str, Entry]:
        """The readable ones of these files, if their clock is of the kind that most have."""
        known, signatures = self._entries, self._signatures
        needed = "end" if is_whole else "start"
        new = [n for n in names if not {needed, "error"} & known.get(signatures[n], {}).keys()]
        tasks = (joblib.delayed(entry_of)(Path(name), self._options, is_whole) for name in new)
        done = with_progress(in_parallel(tasks, self._n_jobs), len(new), "Reading", None)
        known |= {signatures[name]: entry for entry, name in zip(done, new, strict=True)}
        self._store.save("files", {s: known[s] for s in signatures.values() if s in known})
        entries = {n: known[signatures[n]] for n in names if "error" not in known[signatures[n]]}
        if names and not entries:
            reason = known[signatures[names[0]]]["error"]
            raise ValueError(f"None of the archive's files can be read. {reason}")
        ((is_dated, _),) = Counter(e["is_dated"] for e in entries.values()).most_common(1) or [
            (0, 0)
        ]
        for name in [name for name, entry in entries.items() if entry["is_dated"] != is_dated]:
            known[signatures[name]] = {
                "error": f"{name}: It has {'no ' * is_dated}dates, unlike most."
            }
            del entries[name]
        return entries

    def _blocks(
        self, entries: dict[str, Entry], first: float, last: float, setting: Setting
    ) -> list[dict[str, Any]]:
        """Blocks lie at fixed times, so that a new file changes only those that it touches."""
        window, store = self._arguments.window, self._store
        numbers = range(math.floor(first / window), math.ceil(last / window - 1e-6))
        if len(numbers) > _MOST_BLOCKS:
            raise ValueError(
                f"The archive spans {length(last - first)}. Check its clock, or give --start."
            )
        touching: dict[int, list[str]] = {}
        for name, entry in sorted(entries.items()):
            since, until = (entry["start"] - TRAIL) / window, (entry["end"] + LEAD) / window
            for number in range(math.floor(since), math.ceil(until)):
                touching.setdefault(number, []).append(name)
        told: list[Any] = [
            signature_of(file, {})
            for file in self._grid_files
            if file.is_file() and str(file) not in self._signatures
        ]
        told += [__version__, self._arguments.grid, setting.sites, setting.units, setting.base_mva]
        blocks, stale = {}, []
        for number in numbers:
            span = max(number * window, first), min((number + 1) * window, last)
            names = touching.get(number, [])
            signature = digest(span, told, [self._signatures[name] for name in names])
            blocks[number] = {"start": span[0], "end": span[1], "signature": signature}
            if names and (stored := store.load(f"block{number}")).get("signature") == signature:
                blocks[number] = stored
            elif names:
                stale.append(number)
        groups = [(names, list(own)) for names, own in groupby(stale, touching.__getitem__)]
        tasks = (
            joblib.delayed(scan_blocks)(
                names, [(blocks[n]["start"], blocks[n]["end"]) for n in own], self._options, setting
            )
            for names, own in groups
        )
        done = with_progress(in_parallel(tasks, self._n_jobs), len(groups), "Analysing", None)
        for made, (_, own) in zip(done, groups, strict=True):
            for number, (result, files) in zip(own, made, strict=True):
                blocks[number] |= result | {"files": list(files)}
                self._outdated |= set(store.load(f"block{number}").get("files", [])) - set(files)
                store.save(f"block{number}", blocks[number], files)
        return list(blocks.values())

    def _report(
        self,
        blocks: list[dict[str, Any]],
        clock: RecordClock,
        zone: str | None,
        n_files: int,
        notes: list[str],
    ) -> None:
        entries = (self._entries.get(signature, {}) for signature in self._signatures.values())
        unread = [entry["error"] for entry in entries if "error" in entry]
        failed = [
            f"No result for the {part} {clock.period(block['start'], block['end'])}. {why}"
            for block in blocks
            for part, why in block.get("failures", {}).items()
        ]
        if not any("covered" in block for block in blocks):
            raise ValueError(failed[0] if failed else "There is no data between --start and --end.")
        survey, out = survey_of(blocks, clock.span, has_failed=bool(failed)), self._arguments.out
        first, last = (
            f"{clock.moment(t, 0, with_date=True)} {zone or ''}".strip() for t in clock.span
        )
        summary = {
            "From": first,
            "To": last,
            "Length": length(clock.span[1] - clock.span[0]),
            "Files": f"{n_files:,}" + f", and {len(unread):,} unreadable" * bool(unread),
            "PMUs": counted(len(survey.availability), "site"),
        }
        notes += unread + failed
        files = scan_tables(survey, clock) | {
            "index.html": index_page(survey, clock, summary, notes)
        }
        write_all({out / name: text for name, text in files.items()}, force=True)
        for name in self._outdated.difference(*(block.get("files", []) for block in blocks)):
            (out / Path(name).parent.name / Path(name).name).unlink(missing_ok=True)
        more = [f"The page lists {len(notes) - 5} more."] * (len(notes) > 5)
        sections = [
            Section("Scanned", [Item(f"{term}: {value}") for term, value in summary.items()]),
            Section("Findings", scan_findings(survey, clock)),
            Section("Not analysed", [Item(note) for note in notes[:5] + more]),
            Section("Written", [Item(str(out / "index.html"))]),
        ]
        show([section for section in sections if section.blocks])
