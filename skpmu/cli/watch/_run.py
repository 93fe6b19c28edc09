"""``skpmu watch``."""

import math
import signal
import sys
import threading
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu._doubts import gathering
from skpmu.cli._arguments import add_grid, add_reading, add_units, filled, path, positive, whole
from skpmu.cli._files import check_outputs
from skpmu.cli._inputs import completes_case, input_paths, read_grid, read_sites, reader_options
from skpmu.cli.watch._alarms import Log
from skpmu.cli.watch._analyst import LEAST_SECONDS, Analyst
from skpmu.cli.watch._conditions import grid_event
from skpmu.cli.watch._recorder import Recorder
from skpmu.cli.watch._sources import Chunk, Live, Replay
from skpmu.cli.watch._view import Screen, sections_of
from skpmu.detection import TopologyChangeDetector
from skpmu.frame._channels import listed, sites_of
from skpmu.grid import Grid
from skpmu.grid._sites import locate

_TERMINAL_SPEED = 20.0  # × real time: ten minutes in half a minute
_LONGEST_CHUNK = 10.0  # s, of a replay that nobody watches
_FALSE_ALARMS_PER_HOUR = 0.01  # one in four days
_QUIET_SECONDS = 600.0  # for which a mismatch that comes and goes is not announced again
_MOST_NOTES = 5
_EXAMPLES = """examples:
  skpmu watch recording.parquet
  skpmu watch tcp://pmu.example:4712 --idcode 7 --alarms alarms.jsonl --record archive
  skpmu watch tcp://pdc.example:4712 --grid case.raw --site North=B5 --site 'Unit 2=G2'
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    where = "tcp://host:port or udp://host:port, or recordings to replay"
    parser.add_argument("sources", nargs="+", type=filled, metavar="URL|FILE", help=where)
    add = parser.add_argument_group("source").add_argument
    add("--idcode", type=whole, default=1, help="of the stream, as set in the PMU (default: 1)")
    add("--timeout", type=positive, metavar="S", help="end after S s without data (default: 60)")
    add("--speed", type=positive, help="of a replay (default: 20 in a terminal, else full speed)")
    group = parser.add_argument_group("analysis")
    add = group.add_argument
    seconds: dict[str, Any] = {"type": positive, "metavar": "S"}
    add("--window", default=600.0, help="seconds of data for the modes (default: 600)", **seconds)
    add("--step", default=20.0, help="seconds between analyses (default: 20)", **seconds)
    limit = "damping, in percent, under which to raise an alarm (default: 3)"
    add("--min-damping", type=positive, default=3.0, metavar="PERCENT", help=limit)
    add_grid(group)
    add_units(group)
    add = parser.add_argument_group("output").add_argument
    add("--alarms", type=path, metavar="FILE", help="append alarms to a JSON Lines file")
    add("--record", type=path, metavar="FOLDER", help="write the data as Parquet files")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    """Follow the stream or the files until they end, or the user interrupts."""
    with warnings.catch_warnings(), _interrupted_by_sigterm():
        watch = Watch(arguments)
        warnings.simplefilter("ignore")
        # The data quality has its own section. Of the rest, the detector's doubts matter.
        warnings.filterwarnings("always", category=UserWarning)
        warnings.filterwarnings("ignore", ".*See (the stream's report|return_report)")
        warnings.showwarning = lambda message, *_, **__: watch.note(str(message))
        watch.run()


class Watch:
    """One run: every chunk goes to the analyst, and with a grid to the detector."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._notes: list[str] = []
        self._places = read_sites(arguments)
        if self._places and arguments.grid is None:
            raise ValueError("--site places a PMU in a grid. Give --grid too, or leave it out.")
        if arguments.machines and not completes_case(arguments):
            raise ValueError("--machines completes a MATPOWER or PSS/E case. Give that as --grid.")
        url = _url(arguments)
        paths = [] if url else [Path(text).expanduser() for text in arguments.sources]
        inputs = input_paths(paths, arguments)
        if arguments.alarms is not None:
            check_outputs({"--alarms": arguments.alarms}, inputs, force=True)
        self._grid = None if arguments.grid is None else self._read_grid()
        self._screen = Screen(self._sections)
        self._log = Log(arguments.alarms, self._screen.announce)
        self._analyst = Analyst(
            *(arguments.window, arguments.step, arguments.min_damping / 100, self._log),
            is_live=url is not None,
        )
        recorder = None if arguments.record is None else Recorder(arguments.record)
        self._source: Live | Replay
        if url:
            self._source = Live(url, arguments.idcode, arguments.timeout, recorder)
        else:
            speed = arguments.speed or (_TERMINAL_SPEED if sys.stdout.isatty() else math.inf)
            seconds = min(max(1.0, speed / 10), _LONGEST_CHUNK, arguments.step)
            self._source = Replay(paths, reader_options(arguments), speed, seconds, recorder)
        self._failure: Exception | None = None
        self._last_named: dict[tuple, float] = {}

    def run(self) -> None:
        try:
            with self._screen, closing(self._source.chunks()) as chunks:
                # The channels of a stream may change, after which they are placed anew.
                for _, frames in groupby(self._frames(chunks), lambda f: f.columns.tolist()):
                    self._follow(frames)
                self._analyst.finish()
        finally:
            if self._analyst.now is not None:
                self._screen.conclude()
        if self._failure is not None:
            raise self._failure

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes = [*self._notes, text][-_MOST_NOTES:]

    def _sections(self) -> list:
        return sections_of(self._source, self._analyst, self._log, self._notes)

    def _read_grid(self) -> Grid:
        options = self._arguments
        with gathering() as cautions:
            grid = read_grid(options, options.nominal_frequency)
        assert grid is not None
        self._notes += map(str, cautions)
        for name, place in self._places.items():
            try:
                locate(grid, place or grid.machines[0])
            except ValueError as error:
                raise ValueError(f"--site {name}={place}: {error}") from None
        return grid

    def _frames(self, chunks: Iterator[Chunk | None]) -> Iterator[pd.DataFrame]:
        """Each frame, analysed once the detector has had it, since an event is more urgent."""
        try:
            for chunk in chunks:
                if chunk is not None:
                    self._log.zone = "Z" if self._source.report.timezone == "UTC" else ""
                    is_due = self._analyst.add(*chunk)
                    yield chunk.frame
                    if is_due:
                        self._screen.analysed(self._analyst.analyse())
                self._screen.redraw()
        except (OSError, ValueError) as error:  # raised once the last data have been judged
            self._failure = error

    def _follow(self, frames: Iterator[pd.DataFrame]) -> None:
        """Consume the frames of one set of channels."""
        first = next(frames)
        try:
            sites = self._sites(first)
            if self._grid is not None:
                TopologyChangeDetector(self._grid, sites=sites).monitor(
                    chain([first], frames),
                    false_alarms_per_hour=_FALSE_ALARMS_PER_HOUR,
                    on_alarm=lambda alarm: self._event(alarm["onset"], alarm, is_alarm=True),
                    on_event=lambda event: self._event(event["time"], event, is_alarm=False),
                )
        except ValueError as error:
            # At the start the user is there to mend it. Later the rest must go on.
            if self._analyst.seconds < LEAST_SECONDS:
                raise
            self.note(f"Events are no longer sought. {error}")
        for _ in frames:
            pass

    def _sites(self, frame: pd.DataFrame) -> dict[str, str | None]:
        """Each phasor's place in the grid. The locator learns which sites may be sources."""
        names = list(dict.fromkeys(sites_of(frame.columns, "va") + sites_of(frame.columns, "ia")))
        options, grid = self._arguments, self._grid
        if unknown := [
            name for name in [*self._places, *(options.unit or [])] if name not in names
        ]:
            raise ValueError(
                f"No phasor has the site {listed(unknown)}. There are {listed(names)}."
            )
        places: dict[str, str | None] = {}
        units = dict.fromkeys(options.unit or [], "generator")
        for name in names if grid is not None else []:
            places[name] = place = self._places.get(name, name) or None
            try:
                kind = None if grid is None or place is None else locate(grid, place).kind
            except ValueError:
                places[name] = kind = None
            if kind in ("machine", "load") and f"im_{name}" in frame and not options.unit:
                units[name] = "generator" if kind == "machine" else "load"
        if unplaced := [n for n, place in places.items() if not place and n not in self._places]:
            advice = f"{listed(unplaced)} has no place in the grid. Give each a --site NAME=PLACE"
            if not any(places.values()) and not sites_of(frame.columns, "delta"):
                raise ValueError(f"{advice}: a machine's name, a bus such as B5, or a line, 5-6.")
            self.note(f"{advice}; until then it is left out of the search for events.")
        base_mva = options.base_mva if grid is None else grid.base_mva
        self._analyst.locator.set_params(units=options.unit or units or None, base_mva=base_mva)
        return places

    def _event(self, onset: Any, row: pd.Series, is_alarm: bool) -> None:
        """Announce every jump, and a mismatch with the grid unless it is known already."""
        message, details = grid_event(row)
        element = tuple(details[name] for name in ("from_bus", "to_bus", "circuit", "bus"))
        now = self._analyst.seconds
        if not is_alarm or now - self._last_named.get(element, -math.inf) > _QUIET_SECONDS:
            self._log.add(onset, "event", "raised", message, details)
        self._last_named[element] = now


def _url(arguments: Namespace) -> str | None:
    """The stream's address, or None for files. A flag of the other kind is refused."""
    sources = arguments.sources
    is_live = any("://" in source for source in sources)
    if is_live and len(sources) > 1:
        raise ValueError("Give one stream's address, or files to replay.")
    for_files = {"speed": arguments.speed} | reader_options(arguments)
    del for_files["nominal_frequency"]  # which a grid needs too
    misplaced = for_files if is_live else {"timeout": arguments.timeout}
    if flag := next((name for name, value in misplaced.items() if value not in (None, {})), None):
        kind = "files, not to a stream" if is_live else "a stream, not to files"
        raise ValueError(f"--{flag.replace('_', '-')} applies to {kind}. Leave it out.")
    return sources[0] if is_live else None


@contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Let a service manager's stop close the recording and the connection, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
