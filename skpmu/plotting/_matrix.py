"""Where an estimated matrix differs from a model."""

from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._typing import PerSite
from skpmu.frame._channels import parse_channel
from skpmu.grid import Grid
from skpmu.metrics import matrix_difference, relative_error
from skpmu.model_selection._fitted import required_result
from skpmu.model_selection._scorers import in_coordinates_of
from skpmu.plotting._axes import axes_or_new, literal
from skpmu.plotting._fitted import quantity_of

_MOST_TICKS = 50  # more labels would overlap


class MatrixDifferenceDisplay:
    """A heat map of an estimated matrix less a model, with the states' names.

    Parameters
    ----------
    difference : DataFrame
        Of two state matrices, or of two Jacobians, whose labels are all angles.
    error : float, optional
        The relative Frobenius error, as a fraction, for the title.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    image_ : matplotlib AxesImage

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.plotting import MatrixDifferenceDisplay
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> model = RegressionTheoremA().fit(data.frame)
    >>> MatrixDifferenceDisplay.from_estimator(model, data.state_matrix).difference.shape
    (6, 6)
    """

    def __init__(self, difference: pd.DataFrame, *, error: float | None = None) -> None:
        self.difference = difference
        self.error = error

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        truth: pd.DataFrame | Grid,
        *,
        inertia: PerSite | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the ``state_matrix_`` of a fit or, if it has none, its ``jacobian_``.

        Parameters
        ----------
        estimator : fitted estimator, pipeline or search
        truth : DataFrame or Grid
            The model. A grid, or a state matrix over absolute angles, is brought to the
            coordinates of the estimate.
        inertia : mapping, Series or array, optional
            Needed to bring an absolute matrix to the centre of inertia.
        ax : matplotlib Axes, optional
        """
        estimate = required_result(estimator, "state_matrix_", "jacobian_")
        if isinstance(truth, Grid) and not set(map(quantity_of, estimate)) <= {"delta", "omega"}:
            raise ValueError(
                "This matrix has states of its own beside the angles and speeds, which the grid's "
                "lacks. Compare the modes, with EigenvalueDisplay."
            )
        if isinstance(truth, Grid) and _is_jacobian(estimate):
            channel = parse_channel(estimate.columns[0])
            truth = truth.jacobian(channel.reference if channel else None)
        elif isinstance(truth, Grid):
            truth = in_coordinates_of(estimate, truth.state_matrix(), truth.inertia)
        elif isinstance(truth, pd.DataFrame) and not _is_jacobian(estimate):
            truth = in_coordinates_of(estimate, truth, inertia)
        return cls.from_matrices(estimate, truth, ax=ax)

    @classmethod
    def from_matrices(cls, estimate: pd.DataFrame, truth: pd.DataFrame, *, ax: Any = None) -> Self:
        """Draw ``estimate - truth``. Matrices in different coordinates are refused."""
        error = relative_error(estimate, truth)
        return cls(matrix_difference(estimate, truth), error=error).plot(ax=ax)

    def plot(self, ax: Any = None, *, limit: float | None = None) -> Self:
        """Draw on `ax`, or on a new figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        limit : float, optional
            The end of the colour scale, so that several plots can share it.
        """
        difference = pd.DataFrame(self.difference)
        values = difference.to_numpy(dtype=float)
        side = float(np.clip(3 + 0.13 * len(values), 5, 9))
        ax = axes_or_new(ax, (side + 1.2, side))
        limit = limit or float(np.nanmax(np.abs(values))) or 1.0
        self.image_ = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        label = f"estimate − model ({_unit(difference)})"
        ax.figure.colorbar(self.image_, ax=ax, label=label, shrink=0.8)

        _label_states(ax.xaxis, difference.columns, rotation=90)
        _label_states(ax.yaxis, difference.index)
        if _is_jacobian(difference):
            ax.set(xlabel="angle", ylabel="power of the machine with this angle")
        else:
            ax.set(xlabel="state", ylabel="rate of state")
        n_angles = list(map(quantity_of, difference.columns)).count("delta")
        if 0 < n_angles < len(values):
            for rule in (ax.axhline, ax.axvline):
                rule(n_angles - 0.5, color="0.3", linewidth=0.6)
        if self.error is not None:
            ax.set_title(f"Relative difference {100 * self.error:.1f} %")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _is_jacobian(matrix: pd.DataFrame) -> bool:
    return set(map(quantity_of, [*matrix.index, *matrix.columns])) == {"delta"}


def _unit(matrix: pd.DataFrame) -> str:
    if _is_jacobian(matrix):
        return "p.u./rad"
    return "1/s²; speed columns 1/s" if quantity_of(matrix.columns[0]) == "delta" else "1/s"


def _label_states(axis: Any, names: pd.Index, **style: Any) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    size = "small" if len(ticks) <= 24 else "x-small"
    axis.set_ticks(ticks, [literal(names[at]) for at in ticks], fontsize=size, **style)
