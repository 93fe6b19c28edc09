"""scikit-learn's bookkeeping for anything that is fitted on PMU frames."""

import inspect
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from skpmu import _released
from skpmu._typing import Frames
from skpmu.frame._channels import parse_channel
from skpmu.frame._records import each_record, values_of


class FrameEstimator(BaseEstimator):
    """An estimator that is fitted on PMU frames, in which NaN is a gap."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return _released.versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator stored by an earlier release lacks the parameters added since.
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | _released.current(self, state))

    def __sklearn_is_fitted__(self) -> bool:
        return "n_features_in_" in vars(self)

    def _check_fitted(self) -> None:
        # check_is_fitted builds the tags on each call, which a read of a small matrix would feel.
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet: call fit first.")

    def _remember_columns(self, columns: Sequence[Hashable]) -> None:
        """Mark the estimator as fitted on these columns. It comes last in `fit`."""
        self.n_features_in_ = len(columns)
        if all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        else:
            self.__dict__.pop("feature_names_in_", None)

    def _check_columns(self, X: Frames) -> None:
        """Check X against the fit. PMU channels go by name, so their order is free."""
        self._check_fitted()
        by_name = any(map(parse_channel, getattr(self, "feature_names_in_", ())))
        for item in each_record(X):
            if not isinstance(item, pd.DataFrame):
                if by_name:
                    raise ValueError(
                        f"{type(self).__name__} was fitted on named channels, so it needs a "
                        "DataFrame with those names, not an array."
                    )
                item = values_of(item).values
            if not by_name:
                validate_data(self, item, reset=False, skip_check_array=True)
