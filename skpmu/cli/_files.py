"""Files: refused before the work starts, and written whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path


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


@contextmanager
def drafted(path: Path, content: str | bytes) -> Iterator[None]:
    """Write beside a file now, and take its place if the block ends well."""
    target = path.resolve()
    draft = target.with_name(f".skpmu-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():  # a private file stays private
            draft.chmod(target.stat().st_mode)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error
    try:
        yield
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_all(contents: Mapping[Path, str | bytes], force: bool) -> None:
    """Put the files in place only once all are complete."""
    with ExitStack() as drafts:
        for path, content in contents.items():
            drafts.enter_context(drafted(path, content))
        # The analysis takes a while, in which another program may have taken the name.
        if taken := [path for path in contents if path.exists() and not force]:
            raise ValueError(_exists(taken[0]))


def _exists(path: Path) -> str:
    return f"{path} exists. Choose another name, or give --force to replace it."
