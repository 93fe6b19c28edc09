"""Distances between sets of modes."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from skpmu._typing import Array, ArrayLike
from skpmu.numerics._modal import frequency_and_damping


def _oscillatory(modes: pd.DataFrame | ArrayLike) -> tuple[pd.Index, Array]:
    if isinstance(modes, pd.DataFrame):
        if "eigenvalue" not in modes:
            raise ValueError("A table of modes needs an 'eigenvalue' column, as modes_ has.")
        eigenvalues = modes["eigenvalue"]
    else:
        eigenvalues = pd.Series(np.asarray(modes, dtype=complex))
    values = eigenvalues.to_numpy(dtype=complex)
    return eigenvalues.index[values.imag > 0], values[values.imag > 0]


def match_modes(
    estimate: pd.DataFrame | ArrayLike, truth: pd.DataFrame | ArrayLike
) -> pd.DataFrame:
    """Pair the oscillatory modes one to one, so that their eigenvalues are nearest overall.

    Parameters
    ----------
    estimate, truth : DataFrame or array of complex
        Tables like ``modes_``, or eigenvalues.

    Returns
    -------
    DataFrame
        A row for each true oscillatory mode: its ``frequency_hz`` and ``damping_ratio``, the
        label of its ``match``, the relative ``frequency_error``, the ``damping_error`` (a
        difference of fractions) and the relative ``eigenvalue_error``. NaN where none is left.

    Examples
    --------
    >>> from skpmu.metrics import match_modes
    >>> match_modes([-1 + 10.1j, -1 + 5j], [-1 + 10j])["frequency_error"].round(3).tolist()
    [0.01]
    """
    (found_labels, found), (labels, true) = _oscillatory(estimate), _oscillatory(truth)
    distances = np.abs(true[:, None] - found) / np.abs(true)[:, None]
    rows, columns = linear_sum_assignment(distances)
    frequency, damping = frequency_and_damping(true)
    found_frequency, found_damping = frequency_and_damping(found[columns])
    matches = {
        "match": pd.array(found_labels[columns]),
        "frequency_error": found_frequency / frequency[rows] - 1,
        "damping_error": found_damping - damping[rows],
        "eigenvalue_error": distances[rows, columns],
    }
    table = pd.DataFrame({"frequency_hz": frequency, "damping_ratio": damping})
    return table.join(pd.DataFrame(matches, index=rows)).set_axis(labels)


def mode_error(estimate: pd.DataFrame | ArrayLike, truth: pd.DataFrame | ArrayLike) -> float:
    """The mean relative error of the true oscillatory eigenvalues; a missed one counts as 1.

    Parameters
    ----------
    estimate, truth : DataFrame or array of complex
        Tables like ``modes_``, or eigenvalues.

    Examples
    --------
    >>> from skpmu.metrics import mode_error
    >>> mode_error([4j], [4j, 9j])
    0.5
    """
    errors = match_modes(estimate, truth)["eigenvalue_error"]
    if errors.empty:
        raise ValueError("The truth has no oscillatory mode to compare with.")
    return float(errors.clip(upper=1).fillna(1).mean())
