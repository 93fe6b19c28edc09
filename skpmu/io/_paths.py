"""The files that a folder or a pattern stands for."""

import glob
from os import PathLike
from pathlib import Path

from skpmu.io._errors import ReadError
from skpmu.io.containers.comtrade._record import is_companion
from skpmu.io.dialects._recognise import files_of_record


def files_of(source: str | PathLike[str]) -> list[Path]:
    """A file itself, the files in a folder and below it, or those that a pattern matches.

    Hidden files are left out, and a COMTRADE record is named once, by its configuration.
    """
    path = Path(source).expanduser()
    if path.is_dir():
        if parts := files_of_record(path):
            return parts
        pattern = str(Path(glob.escape(str(path)), "**"))
    elif path.exists() or not glob.has_magic(str(path)):
        return [path]
    else:
        pattern = str(path)
    found = map(Path, glob.glob(pattern, recursive=True))
    files = sorted(file for file in found if file.is_file() and not is_companion(file))
    if not files:
        raise ReadError(f"{path}: No file is found there.")
    return files
