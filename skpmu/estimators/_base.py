"""What the estimators share: labelled results."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd
from sklearn.utils import Bunch

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, Frames
from skpmu.estimators._modal_analysis import ModalAnalysis
from skpmu.exceptions import UnstableEstimateWarning
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import each_record, is_several

UNITS = (
    "Angles must be in rad, speeds in electrical rad/s and time in seconds, so leave out any "
    "scaler. SpeedFromAngle derives the speeds, and ModeEstimator takes any units."
)


def like_input(X: Frames, columns: Sequence[Hashable], compute: Callable[[Any], Array]) -> Any:
    """Apply `compute` to each record; a frame gives a frame, and a list a list."""

    def labelled(item: Any) -> Any:
        values = compute(item)
        if isinstance(item, pd.DataFrame):
            return pd.DataFrame(values, index=item.index, columns=list(columns))
        return values

    results = [labelled(item) for item in each_record(X)]
    return results if is_several(X) else results[0]


def warn_unstable() -> None:
    """Say that an estimate has a mode that grows."""
    voice(
        Doubt(
            "unstable",
            "The estimated state matrix is unstable, which ambient data cannot be. The record may "
            "be too short, or hold a disturbance or a forced oscillation.",
            "See model_selection.diagnose.",
            UnstableEstimateWarning,
        )
    )


class StateMatrixMixin:
    """The labelled results that follow from a state matrix."""

    def _fitted_matrix(self) -> tuple[StateLayout, Array]:
        """The states and the continuous-time matrix over them; raises if there is none."""
        raise NotImplementedError

    def _mode_columns(self) -> dict[str, Array]:
        """Further columns of ``modes_``, in the order of `numerics._modal.decompose`."""
        return {}

    @property
    def state_matrix_(self) -> pd.DataFrame:
        """A in dx/dt = A x, over the angle and speed columns, angles first."""
        layout, matrix = self._fitted_matrix()
        return layout.label(matrix)

    @property
    def modes_(self) -> pd.DataFrame:
        """A row for each mode: ``frequency_hz``, ``damping_ratio``, ``eigenvalue``."""
        return ModalAnalysis(self.state_matrix_).modes.assign(**self._mode_columns())

    @property
    def mode_shapes_(self) -> pd.DataFrame:
        """Complex amplitude of each speed (rows) in each mode (columns); the largest is one."""
        return ModalAnalysis(self.state_matrix_).mode_shapes

    @property
    def participation_factors_(self) -> pd.DataFrame:
        """The part of each state (rows) in each mode (columns); a column sums to one."""
        return ModalAnalysis(self.state_matrix_).participation_factors

    @property
    def critical_mode_(self) -> Bunch:
        """The rightmost ``eigenvalue`` with its ``right`` and ``left`` eigenvectors."""
        return ModalAnalysis(self.state_matrix_).critical_mode
