"""The ``skpmu`` command."""

from skpmu.cli._main import main

__all__ = ["main"]
