"""What the tools read from any fitted estimator, alone or inside a pipeline or a search."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skpmu._doubts import gathering
from skpmu._typing import Frames
from skpmu.estimators._modal_analysis import ModalAnalysis
from skpmu.estimators.moments._estimator import MomentEstimator
from skpmu.estimators.swing._estimator import StructuredA
from skpmu.frame._records import columns_of
from skpmu.preprocessing._screen import screened

_FROM_THE_MATRIX = {
    "modes_": "modes",
    "mode_shapes_": "mode_shapes",
    "participation_factors_": "participation_factors",
}


def final_estimator(model: Any) -> Any:
    """The estimator that holds the results."""
    return split_model(model, None)[0]


def split_model(model: Any, X: Any) -> tuple[Any, Any]:
    """The final estimator of a fitted model and, unless X is None, X as that estimator sees it."""
    model = getattr(model, "best_estimator_", model)
    if not isinstance(model, Pipeline):
        return model, X
    if X is not None and len(model) > 1:
        X = model[:-1].transform(X)
    return split_model(model[-1], X)


def split_unfitted(model: Any, X: Any) -> tuple[Any, Any]:
    """Like `split_model`, but fresh copies of the transformers are fitted on X."""
    if not isinstance(model, Pipeline):
        return model, X
    if X is not None and len(model) > 1:
        X = clone(model[:-1]).fit_transform(X)
    return split_unfitted(model[-1], X)


def result_of(model: Any, name: str, X: Any = None) -> Any:
    """A fitted attribute, or None. Modes follow from a state matrix, and X's columns label it."""
    estimator = final_estimator(model)
    result = getattr(estimator, name, None)
    if result is None and name in _FROM_THE_MATRIX:
        matrix = result_of(model, "state_matrix_", X)
        return None if matrix is None else getattr(ModalAnalysis(matrix), _FROM_THE_MATRIX[name])
    if result is None or name != "state_matrix_" or isinstance(result, pd.DataFrame):
        return result
    states = getattr(estimator, "feature_names_in_", None)
    if states is None and X is not None:
        states = columns_of(split_model(model, X)[1])
    return _labelled(result, states)


def required_result(model: Any, *names: str, X: Any = None) -> Any:
    """The first of these attributes that a fitted model has."""
    check_fitted(estimator := final_estimator(model))
    for name in names:
        if (result := result_of(model, name, X)) is not None:
            return result
    raise ValueError(
        f"This {type(estimator).__name__} has no {' or '.join(names)}. Fit an estimator that has, "
        "such as StructuredA."
    )


def check_fitted(estimator: Any) -> None:
    """Only a scikit-learn estimator can say that it is not."""
    if isinstance(estimator, BaseEstimator):
        check_is_fitted(estimator)


def _labelled(matrix: Any, states: Sequence[Hashable] | None) -> pd.DataFrame:
    if states is not None and np.shape(matrix) != (len(states),) * 2:
        raise ValueError(
            f"state_matrix_ has shape {np.shape(matrix)}, and the frame {len(states)} columns. "
            "Make it a DataFrame labelled by its states."
        )
    return pd.DataFrame(matrix, states, states)


def as_fitted(estimator: Any, X: Frames) -> Any:
    """X with the faults of its PMUs mended, unless the estimator takes rotor states as given."""
    if isinstance(estimator, MomentEstimator | StructuredA):
        return X
    with gathering():  # the fit has told of them
        return screened(X, getattr(estimator, "dt", None))
