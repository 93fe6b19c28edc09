import pytest

from skpmu import LoadTauEstimator
from skpmu.datasets import make_wscc9
from skpmu.exceptions import DataWarning
from skpmu.model_selection import track


def test_a_track_of_phasors_leaves_a_frozen_pmu_out():
    data = make_wscc9("wscc9_paper_load", duration=300, phasors="only", random_state=0)
    frame = data.frame.filter(like="_L").copy()
    frozen = frame.filter(like="_L5").columns
    frame.loc[215:275, frozen] = frame.loc[215:, frozen].iloc[0].to_numpy()
    with pytest.warns(DataWarning, match="frozen"):
        result = track(LoadTauEstimator(data.noise_p, data.noise_q), frame, window=200, step=20)
    last = result.tau.loc[result.times[-1]]
    assert last.to_numpy() == pytest.approx(data.tau.to_numpy(), rel=0.1)
