"""``skpmu watch``."""

import math
import signal
import sys
import threading
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._alarms import Notice
from skpmu.analysis._findings import ALARMING_DAMPING
from skpmu.analysis._monitor import Monitor
from skpmu.analysis._setting import Setting
from skpmu.cli._arguments import add_grid, add_reading, add_units, filled, path, positive, whole
from skpmu.cli._files import check_outputs, write_all
from skpmu.cli._inputs import completes_case, input_paths, read_grid, read_sites, reader_options
from skpmu.cli.watch._log import Log
from skpmu.cli.watch._metrics import address, serving_metrics
from skpmu.cli.watch._outputs import AlarmCommand, Outputs, Throttle
from skpmu.cli.watch._recorder import Recorder
from skpmu.cli.watch._screen import Screen
from skpmu.cli.watch._sources import Chunk, FileReplay, Live, Silence
from skpmu.io import QualityReport
from skpmu.report._watch import Board, entry_of, watch_page

_TERMINAL_SPEED = 20.0  # × real time: ten minutes in half a minute
_LONGEST_CHUNK = 5.0  # s, of a replay that nobody watches
_PAGE_SECONDS = 5.0  # between two writings of the page
_EXAMPLES = """examples:
  skpmu watch recording.parquet
  skpmu watch tcp://pmu.example:4712 --idcode 7 --alarms alarms.jsonl --record archive
  skpmu watch tcp://pmu.example:4712 --html board.html --metrics 9105 --on-alarm ./page-operator
  skpmu watch tcp://pdc.example:4712 --grid case.raw --site North=B5 --site 'Unit 2=G2'
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    where = "tcp://host:port or udp://host:port, or recordings to replay"
    parser.add_argument("sources", nargs="+", type=filled, metavar="URL|FILE", help=where)
    add = parser.add_argument_group("source").add_argument
    add("--idcode", type=whole, default=1, help="of the stream, as set in the PMU (default: 1)")
    add("--timeout", type=positive, metavar="S", help="end after S s without data (default: never)")
    add("--speed", type=positive, help="of a replay (default: 20 in a terminal, else full speed)")
    group = parser.add_argument_group("analysis")
    add = group.add_argument
    seconds: dict[str, Any] = {"type": positive, "metavar": "S"}
    add("--window", default=600.0, help="seconds of data for the modes (default: 600)", **seconds)
    add("--step", default=20.0, help="seconds between analyses (default: 20)", **seconds)
    limit = "damping, in percent, under which to raise an alarm (default: 3)"
    add(
        "--min-damping",
        type=positive,
        default=100 * ALARMING_DAMPING,
        metavar="PERCENT",
        help=limit,
    )
    add_grid(group)
    add_units(group)
    add = parser.add_argument_group("output").add_argument
    add("--alarms", type=path, metavar="FILE", help="append alarms to a JSON Lines file")
    add("--record", type=path, metavar="FOLDER", help="write the data as Parquet files")
    add("--html", type=path, metavar="FILE", help="keep a page current, for a control room")
    served = "serve Prometheus metrics, on this machine alone unless a host is given"
    add("--metrics", type=address, metavar="[HOST:]PORT", help=served)
    command = "run this, without a shell, with each alarm as JSON on its standard input"
    add("--on-alarm", metavar="COMMAND", help=command)
    add("--force", action="store_true", help="replace an --html file that is not of an earlier run")
    add_reading(parser)


def run(arguments: Namespace) -> int:
    """Follow the stream or the files until they end, or the user interrupts."""
    with _interrupted_by_sigterm(), ExitStack() as resources:
        return _Session(arguments, resources).run()


class _Session:
    """One run: chunks go to the monitor, and what it finds to every output that was asked for."""

    def __init__(self, arguments: Namespace, resources: ExitStack) -> None:
        url = _url(arguments)
        paths = [] if url else [Path(text).expanduser() for text in arguments.sources]
        _check_files(arguments, paths)
        with gathering() as doubts:
            grid = read_grid(arguments, arguments.nominal_frequency)
        if any((sites := read_sites(arguments)).values()) and grid is None:
            raise ValueError("--site places a PMU in a grid. Give --grid too, or leave it out.")
        self._monitor = Monitor(
            Setting(grid, sites, arguments.unit, arguments.base_mva),
            self._tell,
            window=arguments.window,
            step=arguments.step,
            limit=arguments.min_damping / 100,
            is_live=url is not None,
        )
        self._outputs, self._html = Outputs(), arguments.html
        self._log = Log(arguments.alarms)
        self._command = arguments.on_alarm and resources.enter_context(
            closing(AlarmCommand(arguments.on_alarm, self._outputs))
        )
        self._recorder = arguments.record and Recorder(arguments.record)
        if self._recorder:
            resources.callback(self._outputs.attempt, "--record", self._recorder.close)
        self._source: Live | FileReplay
        if url:
            self._source = Live(url, arguments.idcode, arguments.timeout, self._keep)
        else:
            speed = arguments.speed or (_TERMINAL_SPEED if sys.stdout.isatty() else math.inf)
            seconds = min(max(1.0, speed / 10), _LONGEST_CHUNK, arguments.step)
            self._source = FileReplay(paths, reader_options(arguments), speed, seconds, self._keep)
        self._board = Board(
            self._source, self._monitor, list(map(str, doubts)), self._outputs.faults
        )
        self._log.resume(self._monitor, self._board)
        has_others = bool(self._html or self._command or self._recorder or arguments.alarms)
        self._screen = Screen(self._board, self._outputs, has_others or bool(arguments.metrics))
        self._page_due = Throttle(_PAGE_SECONDS)
        if arguments.metrics:
            resources.enter_context(serving_metrics(arguments.metrics, self._board))

    def run(self) -> int:
        failure: Exception | None = None
        try:
            with self._screen, closing(self._source.chunks()) as chunks:
                while failure is None:
                    try:
                        item = next(chunks)
                    except StopIteration:
                        break
                    except (OSError, ValueError) as error:  # raised once the last data are judged
                        item, failure = None, error
                    self._take(item)
                    self._refresh()
                self._monitor.finish()
        finally:
            if self._monitor.now is not None:
                self._board.has_ended = True
                self._write_page()
                self._screen.conclude()
        if failure is not None:
            raise failure
        return int(self._outputs.has_failed)

    def _take(self, item: Chunk | Silence | None) -> None:
        self._monitor.nominal_frequency = self._source.report.nominal_frequency
        if isinstance(item, Silence):
            self._monitor.silence(*item)
        elif item is not None and self._monitor.add(*item):
            self._screen.analysed()

    def _refresh(self) -> None:
        self._screen.redraw()
        if self._page_due.is_due():
            self._outputs.attempt("--alarms", self._log.flush)
            self._write_page()

    def _write_page(self) -> None:
        if self._html:
            self._outputs.attempt("--html", write_all, {self._html: watch_page(self._board)}, True)
        self._page_due.restart()

    def _keep(self, frame: pd.DataFrame | None, report: QualityReport, rate: float) -> None:
        if self._recorder:
            self._outputs.attempt("--record", self._recorder.add, frame, report, rate)

    def _tell(self, notice: Notice) -> None:
        entry = entry_of(notice, self._board)
        self._board.remember(entry)
        line = self._log.add(entry, self._source.report.timezone)
        self._outputs.attempt("--alarms", self._log.flush)
        if self._command:
            self._command.send(line)
        self._screen.announce(entry)


def _check_files(arguments: Namespace, paths: list[Path]) -> None:
    if arguments.machines and not completes_case(arguments):
        raise ValueError("--machines completes a MATPOWER or PSS/E case. Give that as --grid.")
    outputs = {"--alarms": arguments.alarms, "--html": arguments.html}
    outputs = {flag: path for flag, path in outputs.items() if path}
    check_outputs(outputs, inputs := input_paths(paths, arguments), force=True)
    if (page := arguments.html) and page.exists() and b"Made by skpmu" not in page.read_bytes():
        check_outputs({"--html": page}, inputs, arguments.force)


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
