"""``skpmu validate``."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pandas as pd

from skpmu._doubts import gathering
from skpmu.analysis._validation import validate
from skpmu.cli._arguments import add_grid, add_reading, path
from skpmu.cli._files import check_outputs, write_all
from skpmu.cli._inputs import input_paths, read_grid, read_sites, reader_options
from skpmu.cli._terminal import show, status_line
from skpmu.grid._grid import dyr_text
from skpmu.io import read_pmu
from skpmu.report._document import Item, Section
from skpmu.report._validation import validation_page, validation_sections
from skpmu.report._words import counted

_EXAMPLES = """examples:
  skpmu validate night.csv trip.csv --grid case.raw --machines case.dyr --html validation.html
  skpmu validate night.csv --grid case.raw --machines case.dyr --sites pmus.csv --dyr new.dyr
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "files",
        nargs="+",
        type=path,
        metavar="FILE",
        help="phasors of ambient conditions, of events, or of both",
    )
    add_grid(parser.add_argument_group("planning model"), required=True)
    add = parser.add_argument_group("output").add_argument
    add("--html", type=path, metavar="FILE", help="write a self-contained report with plots")
    add("--dyr", type=path, metavar="OUT", help="write the dyr file with what the data determine")
    add("--force", action="store_true", help="replace an output file that exists")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    """Calibrate, write what was asked for, and print the verdict."""
    asked = {"--html": arguments.html, "--dyr": arguments.dyr}
    outputs = {flag: target for flag, target in asked.items() if target}
    check_outputs(outputs, input_paths(arguments.files, arguments), arguments.force)
    with status_line() as announce:
        with gathering() as doubts:
            records, frequency = _records(arguments)
            grid = read_grid(arguments, frequency)
        assert grid is not None
        if arguments.dyr:
            dyr_text(grid)  # a grid without one is refused before the work
        validation = validate(records, grid, read_sites(arguments), announce)
        validation = replace(validation, doubts=(*doubts, *validation.doubts))
        announce("output")
        contents: dict[Path, str | bytes] = {}
        items = [Item(str(arguments.html))] if arguments.html else []
        if arguments.dyr:
            contents[arguments.dyr] = dyr_text(validation.calibrated())
            items.append(
                Item(
                    f"{arguments.dyr}, with {counted(len(validation.changes), 'constant')} changed"
                )
            )
        if arguments.html:
            contents[arguments.html] = validation_page(validation)
    write_all(contents, arguments.force)
    show(validation_sections(validation) + [Section("Written", list(items))] * bool(items))


def _records(arguments: Namespace) -> tuple[list[pd.DataFrame], float | None]:
    """Files are joined if a clock orders them, or if they hold different PMUs. Otherwise each is a
    record, since seconds from a file's own start do not say how it stands to another."""
    options = reader_options(arguments)
    read = [read_pmu(file, return_report=True, **options) for file in arguments.files]
    frames = [frame for frame, _ in read]
    has_clock = all(isinstance(frame.index, pd.DatetimeIndex) for frame in frames)
    are_apart = all(set(one).isdisjoint(other) for one, other in combinations(frames, 2))
    if len(read) > 1 and (has_clock or are_apart):
        read = [read_pmu(arguments.files, return_report=True, **options)]
    return [frame for frame, _ in read], read[0][1].nominal_frequency
