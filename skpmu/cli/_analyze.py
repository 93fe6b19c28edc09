"""``skpmu analyze``."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pyarrow import parquet

from skpmu._doubts import gathering
from skpmu.analysis import analyze
from skpmu.analysis._pipeline import check_size
from skpmu.cli._arguments import add_grid, add_range, add_reading, add_units, path
from skpmu.cli._files import check_outputs, write_all
from skpmu.cli._inputs import completes_case, input_paths, read_grid, read_sites, reader_options
from skpmu.cli._range import chosen_range
from skpmu.cli._terminal import emit, show, status_line
from skpmu.io import read_pmu
from skpmu.io._paths import files_of
from skpmu.report._csv import events_csv, modes_csv, oscillations_csv
from skpmu.report._document import Item, Section
from skpmu.report._html import as_html
from skpmu.report._json import as_json
from skpmu.report._sections import sections_of

_STANDARD_OUTPUT = Path("-")
_RENDERERS = {
    "--json": as_json,
    "--html": as_html,
    "--modes-csv": modes_csv,
    "--oscillations-csv": oscillations_csv,
    "--events-csv": events_csv,
}
_BYTES_A_VALUE = 20  # as many as any text takes, so that nothing is refused in error
_MOST_STATES = 10
_EXAMPLES = """examples:
  skpmu analyze recording.csv
  skpmu analyze north.csv south.csv --start 135 --end 310 --html report.html
  skpmu analyze phasors.parquet --machines machines.csv --json result.json
  skpmu analyze angles.csv --columns va --rate 10 --angle-unit rad
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument(
        "files",
        nargs="+",
        type=path,
        metavar="FILE",
        help="an export of a historian or simulator (text, Parquet, spreadsheet), COMTRADE, a "
        "C37.118 capture, or the folder of a TSAT case; several are joined in time or side by side",
    )
    group = parser.add_argument_group("analysis")
    add_range(group)
    add_grid(group)
    add_units(group)
    add = parser.add_argument_group("output").add_argument
    add("--json", type=path, metavar="FILE", help="write the result; - prints it instead of text")
    add("--html", type=path, metavar="FILE", help="write a self-contained report with plots")
    add("--modes-csv", type=path, metavar="FILE", help="write the modes as a table")
    add("--oscillations-csv", type=path, metavar="FILE", help="and the forced oscillations")
    add("--events-csv", type=path, metavar="FILE", help="and the disturbances")
    add("--force", action="store_true", help="replace an output file that exists")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    """Analyse the files, write what was asked for, and print the result."""
    asked = {flag: getattr(arguments, flag[2:].replace("-", "_")) for flag in _RENDERERS}
    piped = [flag for flag, path in asked.items() if path == _STANDARD_OUTPUT]
    if wrong := [flag for flag in piped if flag != "--json"]:
        raise ValueError(f"{wrong[0]} needs the name of a file.")
    outputs = {flag: path for flag, path in asked.items() if path and flag not in piped}
    check_outputs(outputs, input_paths(arguments.files, arguments), arguments.force)
    if arguments.start is None and arguments.end is None:
        check_size(sum(_n_values(file) for source in arguments.files for file in files_of(source)))

    with status_line() as announce:
        with gathering():  # the reader's report says the same
            options = reader_options(arguments)
            frame, reading = read_pmu(arguments.files, return_report=True, **options)
        with gathering() as doubts:
            grid = read_grid(arguments, reading.nominal_frequency)
        analysis = analyze(
            chosen_range(frame, reading, arguments),
            grid,
            sites=read_sites(arguments),
            units=arguments.unit,
            machines=None if completes_case(arguments) else arguments.machines,
            base_mva=arguments.base_mva,
            reading=reading,
            on_stage=announce,
        )
        analysis = replace(analysis, doubts=(*doubts, *analysis.doubts))
        announce("output")
        contents = {path: _RENDERERS[flag](analysis) for flag, path in outputs.items()}
    write_all(contents, arguments.force)
    if piped:
        emit(as_json(analysis))
        return
    sections = sections_of(analysis, _MOST_STATES)
    if outputs:
        sections.append(Section("Written", [Item(str(path)) for path in outputs.values()]))
    show(sections)


def _n_values(file: Path) -> float:
    """About how many numbers a file holds, without reading them."""
    if file.suffix.lower() == ".parquet":
        with suppress(OSError, ValueError):  # the reader will say what is wrong with it
            table = parquet.read_metadata(file)
            return table.num_rows * table.num_columns
    return file.stat().st_size / _BYTES_A_VALUE
