"""Distances between labelled matrices."""

from typing import Any

import numpy as np
import pandas as pd

from skpmu.frame._channels import COI, listed, parse_channel


def _aligned(estimate: Any, truth: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    labelled = [isinstance(matrix, pd.DataFrame) for matrix in (estimate, truth)]
    if not all(labelled):
        if np.shape(estimate) != np.shape(truth):
            raise ValueError(
                f"The matrices have the shapes {np.shape(estimate)} and {np.shape(truth)}, so they "
                "are in different coordinates."
            )
        axes = (estimate if labelled[0] else pd.DataFrame(truth)).axes
        return pd.DataFrame(np.asarray(estimate), *axes), pd.DataFrame(np.asarray(truth), *axes)
    for ours, theirs in zip(estimate.axes, truth.axes, strict=True):
        if len(foreign := ours.difference(theirs, sort=False)):
            raise ValueError(
                f"The matrices are in different coordinates: the estimate has {listed(foreign, 3)}"
                f", where the truth has {listed(theirs, 3)}. Bring both to one reference with "
                "skpmu.frame.change_reference."
            )
        references = {channel.reference for channel in map(parse_channel, ours) if channel}
        if len(ours) < len(theirs) and COI in references:
            raise ValueError(
                "The matrices may be in different coordinates: the centre of inertia of some "
                "machines is not that of all. Use a reference machine or, if both share one "
                "centre, select the sub-matrix with truth.loc[estimate.index, estimate.columns]."
            )
    return estimate, truth.loc[estimate.index, estimate.columns]


def matrix_difference(estimate: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """``estimate - truth``, entry by entry, under the rules of :func:`relative_error`.

    Parameters
    ----------
    estimate, truth : DataFrame or array

    Returns
    -------
    DataFrame, labelled like `estimate`
    """
    estimate, truth = _aligned(estimate, truth)
    return estimate - truth


def relative_error(estimate: pd.DataFrame, truth: pd.DataFrame) -> float:
    """The papers' error, ‖estimate - truth‖ / ‖truth‖ in the Frobenius norm, as a fraction.

    Entries are matched by label, and matrices in different coordinates are refused. An estimate
    over some of the machines is compared with the matching sub-matrix. An array has no labels
    to check, and is matched by position.

    Parameters
    ----------
    estimate, truth : DataFrame or array

    Examples
    --------
    >>> from skpmu.metrics import relative_error
    >>> relative_error([[3.0, 0.0], [0.5, 4.0]], [[3.0, 0.0], [0.0, 4.0]])
    0.1
    """
    estimate, truth = _aligned(estimate, truth)
    size = np.linalg.norm(truth.to_numpy())
    if size == 0:
        raise ValueError("The true matrix is zero, so there is no relative error.")
    return float(np.linalg.norm(estimate.to_numpy() - truth.to_numpy()) / size)
