"""Reaching the estimator inside a pipeline or a search."""

from typing import Any

from sklearn.pipeline import Pipeline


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
