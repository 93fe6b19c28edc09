"""Modes, shapes and participation of a labelled state matrix."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skpmu._typing import Array, ArrayLike
from skpmu.estimators._mode_table import mode_index, mode_table
from skpmu.estimators._stored import flattened, restored
from skpmu.frame._layout import StateLayout, state_layout
from skpmu.numerics._modal import Modes, decompose, participation_factors, turns_freely, unit_shapes


class ModalAnalysis:
    """The modes of any state matrix, estimated or from a model.

    Parameters
    ----------
    state_matrix : DataFrame or array of shape (n_states, n_states)
        Continuous-time. If its states are absolute angles and speeds, the zero eigenvalue of
        their common rotation is left out.

    Examples
    --------
    >>> from skpmu import ModalAnalysis
    >>> ModalAnalysis([[0, 1], [-25, -6]]).modes[["frequency_hz", "damping_ratio"]].round(3)
          frequency_hz  damping_ratio
    mode
    0            0.637            0.6
    """

    def __init__(self, state_matrix: pd.DataFrame | ArrayLike) -> None:
        matrix = pd.DataFrame(state_matrix)
        if matrix.empty or set(matrix.index) != set(matrix.columns):
            raise ValueError("A state matrix must be square, with the same labels on both axes.")
        layout = state_layout(matrix.columns)
        values = matrix.loc[matrix.columns].to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise ValueError("The state matrix contains NaN or infinity.")
        self._states = matrix.columns
        self._shape_rows = self._states.get_indexer(_speeds(layout))
        angles = self._states.get_indexer(layout.labels[: layout.n_angles])
        # A sub-matrix of a model carries absolute labels, but has lost the zero eigenvalue.
        rotates = np.abs(values[:, angles].sum(axis=1)).max() <= 1e-6 * np.abs(values).max()
        rotates = layout.is_absolute and rotates if layout.machines else turns_freely(values)
        self._modes = decompose(values, drop_zero=bool(rotates))

    def __getstate__(self) -> dict[str, Any]:
        return flattened(vars(self), (Modes,))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(restored(state, (Modes,)))

    @property
    def modes(self) -> pd.DataFrame:
        """``frequency_hz``, ``damping_ratio`` and ``eigenvalue`` of each mode, real ones too."""
        return mode_table(self._modes.eigenvalues)

    @property
    def mode_shapes(self) -> pd.DataFrame:
        """Complex amplitude of each speed (rows) in each mode (columns); the largest is one."""
        rows = self._shape_rows
        return _by_mode(unit_shapes(self._modes.right[rows]), self._states[rows])

    @property
    def participation_factors(self) -> pd.DataFrame:
        """The part of each state (rows) in each mode (columns); a column sums to one."""
        return _by_mode(participation_factors(self._modes), self._states)

    @property
    def critical_mode(self) -> Bunch:
        """The rightmost ``eigenvalue`` with its ``right`` and ``left`` eigenvectors.

        They satisfy ``A @ right = eigenvalue * right``, ``left @ A = eigenvalue * left`` and
        ``left @ right = 1``.
        """
        eigenvalues, right, left = self._modes
        at = int(np.argmax(eigenvalues.real))
        return Bunch(
            eigenvalue=complex(eigenvalues[at]),
            right=pd.Series(right[:, at], self._states, copy=True),
            left=pd.Series(left[:, at], self._states, copy=True),
        )


def _speeds(layout: StateLayout) -> pd.Index:
    n = layout.n_angles
    return layout.labels[n : 2 * n] if n else layout.labels


def _by_mode(values: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, mode_index(values.shape[1]))
