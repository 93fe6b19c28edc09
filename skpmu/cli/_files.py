"""Files: refused before the work starts, and written whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path


def check_inputs(inputs: Iterable[Path]) -> None:
    """Refuse a pipe, because the reader opens its file more than once."""
    for path in inputs:
        if path.is_fifo() or path.is_char_device():
            raise ValueError(f"{path} is a pipe or a device. Save the data, and give that file.")


def check_outputs(outputs: Mapping[str, Path], inputs: Iterable[Path], force: bool) -> None:
    """Refuse, by its flag, an output that cannot be written or would destroy something."""
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise ValueError(f"{' and '.join(outputs)} name the same file. Give each its own.")
    inputs = [path for path in inputs if path.exists()]
    for flag, path in outputs.items():
        folder = path.resolve().parent
        if path.exists():
            if any(map(path.samefile, inputs)):
                raise ValueError(f"{flag} {path} is an input. Choose another name.")
            if not path.is_file():
                raise ValueError(f"{flag} {path} is a folder or a device. Give a file's name.")
            if not force:
                raise ValueError(_exists(path))
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"{flag} {path}: its folder does not exist or cannot be written to.")


def write_all(contents: Mapping[Path, str], force: bool) -> None:
    """Write each text beside its file, and put them in place only once all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, text in contents.items():
            drafts[path] = path.resolve().with_name(f".skpmu-{secrets.token_hex(8)}.tmp")
            _write_draft(drafts[path], text, path)
        # The analysis takes a while, in which another program may have taken the name.
        if taken := [path for path in drafts if path.exists() and not force]:
            raise ValueError(_exists(taken[0]))
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _write_draft(draft: Path, text: str, path: Path) -> None:
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():  # a private file stays private
            draft.chmod(path.stat().st_mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def _exists(path: Path) -> str:
    return f"{path} exists. Choose another name, or give --force to replace it."
