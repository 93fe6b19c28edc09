"""A test that forbids warnings fails on skpmu's own, and not on a dependency's deprecation."""

import warnings

import numpy as np
import pytest

from skpmu.exceptions import DataWarning, UnstableEstimateWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning, UserWarning])
def test_a_dependency_may_warn(category):
    with warnings.catch_warnings(record=True) as caught:
        warnings.warn("This default will change.", category, stacklevel=1)
    assert [warning.category for warning in caught] == [category]


@pytest.mark.parametrize("category", [DataWarning, UnstableEstimateWarning])
def test_skpmu_may_not(category):
    with pytest.raises(category):
        warnings.warn("A doubt.", category, stacklevel=1)


def test_nor_may_its_arithmetic():
    with pytest.raises(RuntimeWarning):
        np.ones(1) / 0
