"""Cross-validation along the time axis, in seconds."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skpmu._typing import Array
from skpmu.frame._chunks import index_of
from skpmu.frame._records import clock_of, is_several
from skpmu.frame._time import check_positive


class SecondsSplit(BaseCrossValidator):
    """Like ``TimeSeriesSplit``, but measured in seconds, so that lost frames do not move it.

    The test stretches lie end to end at the close of the record, and each is preceded by its
    training data. Short ones judge a model by the grid as it is now.

    Parameters
    ----------
    n_splits : int, default=5
    test_duration : float, optional
        Seconds in each test stretch; by default the record over ``n_splits + 1``.
    gap : float, default=5
        Seconds left out before each test stretch, for the swings to forget the training data.
    max_train_duration : float, optional
        The most seconds to train on.
    dt : float, optional
        The sampling period in seconds, for data with no time index.

    Examples
    --------
    >>> import numpy as np
    >>> from skpmu.model_selection import SecondsSplit
    >>> splitter = SecondsSplit(2, test_duration=20, gap=10, dt=10)
    >>> [(train.tolist(), test.tolist()) for train, test in splitter.split(np.zeros((8, 1)))]
    [([0, 1, 2], [4, 5]), ([0, 1, 2, 3, 4], [6, 7])]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        test_duration: float | None = None,
        gap: float = 5.0,
        max_train_duration: float | None = None,
        dt: float | None = None,
    ) -> None:
        self.n_splits = n_splits
        self.test_duration = test_duration
        self.gap = gap
        self.max_train_duration = max_train_duration
        self.dt = dt

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        if not isinstance(self.n_splits, Integral) or self.n_splits < 1:
            raise ValueError(f"n_splits must be a whole number, 1 or more, not {self.n_splits!r}.")
        return int(self.n_splits)

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the row numbers to train on and to test on, for one frame or array X."""
        if is_several(X):
            raise ValueError("SecondsSplit splits one record. Split a list of records with KFold.")
        n_splits, clock = self.get_n_splits(), clock_of(index_of(X), self.dt)

        def frames(name: str, default: int) -> int:
            seconds = getattr(self, name)
            if seconds is None or (name == "gap" and seconds == 0):
                return default
            return round(check_positive(seconds, name) / clock.period)

        n_test = frames("test_duration", clock.span // (n_splits + 1))
        n_gap, n_train = frames("gap", 0), frames("max_train_duration", clock.span)
        for start in clock.span - n_test * np.arange(n_splits, 0, -1):
            edges = [start - n_gap - n_train, start - n_gap, start, start + n_test]
            rows = np.searchsorted(clock.frame_numbers, edges)
            if rows[0] == rows[1] or rows[2] == rows[3]:
                raise ValueError(
                    f"The split at {start * clock.period:g} s of a {clock.span * clock.period:g} s "
                    "record has no rows to train or test on. Lower n_splits, test_duration or gap."
                )
            yield np.arange(rows[0], rows[1]), np.arange(rows[2], rows[3])
