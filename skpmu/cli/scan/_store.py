"""What a scan keeps for the next one. Each file in it is whole from the moment it has its name."""

import json
from pathlib import Path
from typing import Any

from skpmu.cli._files import write_all

FORMAT_VERSION = 1
_FOLDER = ".skpmu"
_MADE = (
    "index.html",
    "events.csv",
    "modes.csv",
    "oscillations.csv",
    "quality.csv",
    "clips",
    "events",
)


class Store:
    def __init__(self, out: Path, force: bool) -> None:
        self.out, self._folder = out, out / _FOLDER
        taken = [name for name in _MADE if (out / name).exists()]
        if taken and not (self._folder.is_dir() or force):
            raise ValueError(
                f"--out {out} has {taken[0]}, which no scan wrote. Choose another folder, or give "
                "--force to replace it."
            )
        self.load("files")  # refuses a later format before any work is done
        for folder in (self._folder, out / "clips", out / "events"):
            folder.mkdir(parents=True, exist_ok=True)

    def load(self, name: str) -> dict[str, Any]:
        """Nothing, if it was never stored or is damaged: all of it can be made again."""
        try:
            stored = json.loads((self._folder / f"{name}.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
        if stored["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.out} was written by a later skpmu. Upgrade, or choose another."
            )
        return stored["content"]

    def save(self, name: str, content: dict[str, Any], files: dict[str, Any] | None = None) -> None:
        """The `files` come first, so that nothing stored names one that is not there."""
        write_all({self.out / path: data for path, data in (files or {}).items()}, force=True)
        text = json.dumps({"format_version": FORMAT_VERSION, "content": content})
        write_all({self._folder / f"{name}.json": text}, force=True)
