import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from skpmu._doubts import Doubt, gathering, keeps_doubts, voice
from skpmu.exceptions import DataWarning

FROZEN = Doubt("frozen", "G2 is frozen.", "Check its PMU.", DataWarning, site="G2")


class Model:
    @keeps_doubts
    def fit(self):
        voice(FROZEN)
        voice(FROZEN)
        return self


def test_a_fit_keeps_its_doubts_and_warns_once():
    with pytest.warns(DataWarning, match="G2 is frozen. Check its PMU.") as caught:
        model = Model().fit()
    assert model.doubts_ == (FROZEN,)
    assert [warning.filename for warning in caught] == [__file__]


def test_gathered_doubts_are_not_warned():
    with warnings.catch_warnings(action="error"), gathering() as doubts:
        Model().fit()
    assert doubts == [FROZEN]


def test_threads_gather_their_own():
    barrier = Barrier(2)

    def work(kind):
        with gathering() as doubts:
            barrier.wait()
            voice(Doubt(kind, kind))
            barrier.wait()
        return [doubt.kind for doubt in doubts]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [["a"], ["b"]]
