"""pyOMA-2's stochastic subspace identification, with settings that the truth has chosen."""

import logging
import os
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

os.environ["TQDM_DISABLE"] = "1"
from pyoma2.functions import ssi

logging.disable(logging.INFO)
_ORDER_STEP, _HIGHEST_ORDER = 6, 120


class Setting(NamedTuple):
    method: str
    is_differenced: bool
    block_rows: int
    order: int


def poles_by_order(frame: pd.DataFrame, setting: Setting) -> list[np.ndarray]:
    """The oscillatory poles of every sixth order, from block means at ten frames a second."""
    values = np.unwrap(frame.to_numpy(), axis=0)
    values = values[: len(values) // 3 * 3].reshape(-1, 3, values.shape[1]).mean(axis=1)
    if setting.is_differenced:
        values = signal.detrend(np.diff(values, axis=0), axis=0, type="constant")
    else:
        values = signal.sosfiltfilt(signal.butter(2, 0.05, "high", fs=10, output="sos"), values, 0)
    rows = (values / values.std(axis=0)).T
    hankel = ssi.build_hank(rows, rows, setting.block_rows, setting.method)[0]
    highest = min(setting.order, (setting.block_rows - 1) * len(rows))
    matrices = ssi.SSI_fast(hankel, setting.block_rows, highest, _ORDER_STEP)[1]
    poles = [10 * np.log(np.linalg.eigvals(matrix) + 0j) for matrix in matrices[1:]]
    return [
        own[(own.imag > 0.2 * np.pi) & (own.imag < 8 * np.pi) & (-own.real < 0.4 * np.abs(own))]
        for own in poles
    ]


def tuned(frames: Sequence[pd.DataFrame], merit: Callable[[np.ndarray], float]) -> Setting:
    """The setting whose poles have the most `merit` on these records."""
    merits = {}
    for choice in product(("cov", "dat"), (False, True), (5, 10, 20)):
        found = [poles_by_order(frame, Setting(*choice, _HIGHEST_ORDER)) for frame in frames]
        for at, poles in enumerate(zip(*found, strict=True), 1):
            merits[Setting(*choice, at * _ORDER_STEP)] = np.mean(list(map(merit, poles)))
    return max(merits, key=merits.__getitem__)
