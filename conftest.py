"""Settings for the tests and the docstring examples alike."""

import os

import pytest

# The matrices are small, so BLAS threads only fight with pytest's workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

_VOICED = (
    "error::skpmu.exceptions.DataWarning",
    "error::skpmu.exceptions.EstimateWarning",
    "error::sklearn.exceptions.ConvergenceWarning",
)
_NARROWED = {("error",): (*_VOICED, "error::RuntimeWarning"), ("error::UserWarning",): _VOICED}


def pytest_collection_modifyitems(items):
    """Make a mark that forbids all warnings forbid only skpmu's, and those of its arithmetic.

    A dependency's next deprecation is then listed in the summary, and fails no test.
    """
    for node in {node for item in items for node in item.listchain()}:
        node.own_markers[:] = [
            pytest.mark.filterwarnings(*_NARROWED.get(mark.args, mark.args)).mark
            if mark.name == "filterwarnings"
            else mark
            for mark in node.own_markers
        ]
