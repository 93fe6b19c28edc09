import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from skpmu.numerics._moments import lagged_covariances, lagged_moments


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 4), st.integers(0, 60), st.booleans(), st.booleans())
def test_merged_moments_equal_whole_ones_and_numpy(lag, cut, weighted, gappy):
    rng = np.random.default_rng(cut)
    values = 1e3 + rng.standard_normal((64, 3))
    weights = rng.random(64) if weighted else None
    if gappy:
        values[rng.integers(64, size=6), 1] = np.nan

    def moments(rows):
        return lagged_moments(values[rows], lag, None if weights is None else weights[rows])

    pairs = np.hstack([values[:-lag], values[lag:]])
    keep = ~np.isnan(pairs).any(axis=1)
    expected = np.cov(pairs[keep].T, aweights=weights[lag:][keep] if weighted else None, ddof=0)
    for result in (moments(slice(None)), moments(slice(cut + lag)) + moments(slice(cut, None))):
        np.testing.assert_allclose(result.scatter / result.weight, expected, atol=1e-10)


def test_covariances_use_every_pair_that_two_channels_have():
    values = np.random.default_rng(0).standard_normal((200, 2))
    values[::7, 1] = np.nan
    covariances, counts = lagged_covariances([values], [0, 3])
    centred = values - np.nanmean(values, axis=0)
    products = centred[3:, :, None] * centred[:-3, None, :]
    np.testing.assert_allclose(covariances[1], np.nanmean(products, axis=0))
    assert counts[1, 0, 0] == 197
