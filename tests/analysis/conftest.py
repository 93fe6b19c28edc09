import numpy as np
import pandas as pd
import pytest
from scipy import signal


class Maker:
    """Two frequencies that swing against each other in one mode, and what is added to them."""

    @staticmethod
    def mode(dampings, seconds, hertz=0.4, rate=10, seed=0):
        """One drive, and each damping for so many seconds. It has unit variance at 8 %."""
        rng, state, parts = np.random.default_rng(seed), [0j], []
        for damping in [dampings[0], *dampings]:
            pole = np.exp(2 * np.pi * hertz * (1j - damping / np.sqrt(1 - damping**2)) / rate)
            drive = rng.normal(size=(seconds * rate, 2)) @ [1, 1j]
            part, state = signal.lfilter([1], [1, -pole], drive, zi=state)
            parts.append(part.real)
        return np.concatenate(parts[1:]) * np.sqrt(4 * np.pi * hertz * 0.08 / rate)

    @staticmethod
    def frame(swing, common=0.0, rate=10, seed=0):
        noise = 2e-4 * np.random.default_rng([seed, 1]).normal(size=(len(swing), 2))
        values = 60 + np.outer(swing, [0.002, -0.0014]) + noise + np.reshape(common, (-1, 1))
        return pd.DataFrame(values, np.arange(len(swing)) / rate, ["freq_North", "freq_South"])

    @staticmethod
    def ring(time, start, hertz=0.4, damping=0.08):
        since = np.clip(time - start, 0, None)
        return np.exp(-damping * 2 * np.pi * hertz * since) * np.sin(2 * np.pi * hertz * since)


@pytest.fixture(scope="session")
def make():
    return Maker
