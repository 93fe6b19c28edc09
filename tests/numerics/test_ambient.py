import numpy as np
import pytest

from skpmu.numerics._ambient import interruptions
from skpmu.numerics._disturbances import find_disturbances


@pytest.mark.parametrize(("calm", "expected"), [(0.0, ["swell"]), (0.007, [])])
def test_a_swell_counts_only_if_it_stands_out_from_the_rest(calm, expected):
    seconds = np.arange(6000) / 10
    size = calm + (0.018 - calm) * np.exp(-(((seconds - 300) / 40) ** 4))
    noise = 1e-4 * np.random.default_rng(0).normal(size=len(seconds))
    voltage = (1 + size * np.sin(2 * np.pi * 0.7 * seconds) + noise)[:, None]
    assert "swell" in [one.kind for one in find_disturbances(voltage, 0.1, ["vm"])]
    found = [one.kind for one in interruptions(voltage, 0.1, ["vm"])]
    assert [kind for kind in found if kind == "swell"] == expected
