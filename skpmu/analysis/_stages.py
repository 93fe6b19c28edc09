"""The stages of an analysis, each of which may fail alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from skpmu.frame._channels import naming_in_words

T = TypeVar("T")


@dataclass
class Stages:
    """Runs each stage, and keeps why any failed."""

    announce: Callable[[str], object] | None = None
    failures: dict[str, str] = field(default_factory=dict)

    def start(self, name: str) -> None:
        if self.announce is not None:
            self.announce(name)

    def run(self, name: str, work: Callable[..., T], *arguments: object) -> T | None:
        """The result of `work`, or None if it failed."""
        self.start(name)
        try:
            with naming_in_words():
                return work(*arguments)
        except MemoryError:
            self.failures[name] = "There was not enough memory. Analyse a shorter range."
        except ValueError as error:
            self.failures[name] = str(error)
        except Exception as error:
            self.failures[name] = f"An unexpected {type(error).__name__} ({error})."
        return None
