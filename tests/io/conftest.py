import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from skpmu.exceptions import DataWarning
from skpmu.io import read_pmu


@dataclass
class Signals:
    """A station's true signals, in closed form, and the tables that exports make of them."""

    n: int = 300
    rate: float = 30
    start: str = "2024-03-25 10:00:00"
    phase: float = 2.5
    offset: float = 0.04  # Hz

    def __post_init__(self):
        t = self.t = np.arange(self.n) / self.rate
        self.stamps = pd.Timestamp(self.start) + pd.to_timedelta(np.rint(t * 1e9), unit="ns")
        self.va = self.phase + 2 * np.pi * self.offset * t + 0.01 * np.sin(2 * np.pi * 0.5 * t)
        self.freq = 60 + self.offset + 0.005 * np.cos(2 * np.pi * 0.5 * t)
        self.vm = 200_000 + 100 * np.sin(t + self.phase)
        self.rad = np.angle(np.exp(1j * self.va))
        self.deg = np.degrees(self.rad)

    def text(self, form="%Y-%m-%d %H:%M:%S.%f"):
        return (
            self.stamps.round("ms").strftime(form).str.replace(r"(\.\d{3})000", r"\1", regex=True)
        )

    def table(self, time=None):
        return pd.DataFrame(
            {
                "Timestamp": self.text() if time is None else time,
                "VoltageMag": self.vm,
                "VoltageAng": self.deg,
                "Frequency": self.freq,
            }
        )

    def check(self, frame, site="pmu", *, lost=(), unsynced=(), dated=True):
        """The frame holds the true signals at the true times, and NaN in the lost rows."""
        expected = np.column_stack([self.vm, self.va, self.freq])
        expected[list(lost)] = expected[list(unsynced), 1:] = np.nan
        found = frame[[f"vm_{site}", f"va_{site}", f"freq_{site}"]]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
        seconds = (frame.index - self.stamps[0]).total_seconds() if dated else frame.index
        np.testing.assert_allclose(seconds, self.t, atol=1e-8)


@dataclass
class Ringing:
    """Two machines that ring against each other from 1 s on, in closed form."""

    t: np.ndarray
    nominal: float = 60

    def __post_init__(self):
        pole = 2 * np.pi * 0.8 * (1j - 0.04)
        since = np.clip(np.asarray(self.t) - 1, 0, None)
        # The speed starts from zero, as after a step of power.
        ring = ((np.exp(pole * since) - 1) / pole).imag
        shares = np.array([1.0, -0.6])
        self.delta = np.array([0.7, 0.2]) + np.outer(ring, shares)
        self.omega = np.outer(np.exp(pole * since).imag, shares)
        self.deg, self.deviation = np.degrees(self.delta), self.omega / (2 * np.pi * self.nominal)
        self.vm, self.va = 1.02 + 0.05 * ring, 0.1 + 0.3 * ring


@pytest.fixture(scope="session")
def ringing():
    return Ringing


@pytest.fixture(scope="session")
def signals():
    return Signals


@pytest.fixture(scope="session")
def read():
    """read_pmu with its report. A warning of the arithmetic is an error."""

    def quietly(source, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", DataWarning)
            frame, report = read_pmu(source, return_report=True, **keywords)
            return (list(frame) if keywords.get("chunksize") else frame), report

    return quietly


@pytest.fixture
def save(tmp_path):
    """Write a table, text or bytes to a file."""

    def write(content, name="record.csv", **keywords):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(**{"index": False, "lineterminator": "\n", **keywords})
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write
