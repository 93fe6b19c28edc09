"""From a command line to an exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from skpmu import __version__
from skpmu.cli._terminal import complain

# Each module has `add_arguments(parser)` and `run(arguments)`. Only the chosen one is imported.
_COMMANDS = {
    "demo": ("_demo", "calibrate a wrong planning model on a simulated grid, beside the truth"),
    "benchmark": ("_benchmark", "compare the estimators, and your own, on the test systems"),
    "analyze": ("_analyze", "report the oscillations, events and modes of a recording"),
    "scan": ("scan._run", "list what happened in an archive of files, and follow its modes"),
    "validate": ("_validate", "check a planning model against recordings, and calibrate it"),
    "watch": ("watch._run", "follow a live IEEE C37.118 stream, or replay files, with alarms"),
}
_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


class _UsageError(Exception):
    """The command line cannot be understood."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``skpmu`` command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after the program's name; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, 1 for input that cannot be used, or 2 for a wrong command line.
    """
    argv = sys.argv[1:] if argv is None else list(argv)
    try:
        parser = _parser(argv[0] if argv else None)
        arguments = parser.parse_args(argv)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except _UsageError as error:
        complain(str(error))
        return _BAD_USAGE
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return _BAD_USAGE
    try:
        from skpmu.frame._spelling import spelling_flags

        with spelling_flags():
            return arguments.run(arguments) or 0
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has seen enough. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if arguments.debug:
            raise
        complain(_explained(error))
        return _FAILED
    return 0


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    about = "Power-grid dynamics from ambient PMU recordings."
    parser = _Parser(prog="skpmu", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"skpmu {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, (module_name, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name == chosen:
            module = import_module(f"skpmu.cli.{module_name}")
            module.add_arguments(command)
            command.add_argument("--debug", action="store_true", help="show an error's traceback")
            command.set_defaults(run=module.run)
    return parser


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Analyse fewer files or channels at a time."
    return f"An unexpected {type(error).__name__} ({error}). --debug shows where it arose."
