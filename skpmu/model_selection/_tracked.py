"""The time-indexed result of tracking."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skpmu import _released
from skpmu.frame._channels import listed, parse_channel, quantities_of
from skpmu.grid import Grid
from skpmu.metrics import relative_error
from skpmu.model_selection._scorers import in_coordinates_of
from skpmu.model_selection._windows import Row
from skpmu.numerics._mode_names import ModeNames


class Track:
    """What :func:`track` found, by time.

    ``result["inertia_"]`` gives any attribute that was kept. Numbers make a Series by time, and
    Series a table with a row for each time. Tables are stacked, so that ``.loc[time]`` gives one.
    The usual attributes are properties too; one that the estimator lacks is an AttributeError.

    Attributes
    ----------
    times : Index
        The stamp of each window's last row.
    failures : Series
        Why a window could not be fitted, for those that could not.
    unread_files : Series
        Why a file of an archive could not be read, by its path.
    """

    def __init__(self, rows: Sequence[Row], unread_files: Mapping[str, str]) -> None:
        self.times = pd.Index([row.time for row in rows], name="time")
        self.failures = pd.Series([row.failure for row in rows], self.times, dtype=object).dropna()
        self.unread_files = pd.Series(unread_files, dtype=object)
        self._results = {at: row.results for at, row in enumerate(rows) if row.results}
        self._angles = pd.DataFrame([row.angles or {} for row in rows])

    def __getstate__(self) -> dict[str, Any]:
        return _released.versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_released.current(self, state))

    def __repr__(self) -> str:
        return f"<Track of {len(self.times)} windows, {self.times[0]} to {self.times[-1]}>"

    @property
    def attributes(self) -> list[str]:
        """The names of the fitted attributes that were kept."""
        return list(dict.fromkeys(name for results in self._results.values() for name in results))

    def __getitem__(self, name: str) -> Any:
        found = self._collected(name)
        if not found:
            raise KeyError(f"{name!r} was not tracked, but {listed(self.attributes, 12)}.")
        values, times = list(found.values()), self.times[list(found)]
        if np.ndim(values[0]) == 2:
            return pd.concat(map(pd.DataFrame, values), keys=times, names=["time"])
        table = pd.DataFrame if np.ndim(values[0]) == 1 else pd.Series
        return table(values, times).reindex(self.times)

    def _collected(self, name: str) -> dict[int, Any]:
        return {at: results[name] for at, results in self._results.items() if name in results}

    def _usual(self, name: str) -> Any:
        if name not in self.attributes:
            raise AttributeError(f"The tracked estimator has no {name}.")
        return self[name]

    @property
    def state_matrices(self) -> pd.DataFrame:
        """Rows by time and state; ``state_matrices.loc[time]`` is one matrix."""
        found = self._usual("state_matrix_")
        return found.reindex(pd.MultiIndex.from_product([self.times, found.columns]))

    @property
    def jacobians(self) -> pd.DataFrame:
        """Rows by time and angle."""
        return self._usual("jacobian_")

    @property
    def damping(self) -> pd.DataFrame:
        """Rows by time, and a column for each machine."""
        return self._usual("damping_")

    @property
    def inertia(self) -> pd.DataFrame:
        """Rows by time, and a column for each machine."""
        return self._usual("inertia_")

    @property
    def tau(self) -> pd.DataFrame:
        """Rows by time and load."""
        return self._usual("tau_")

    @property
    def modes(self) -> pd.DataFrame:
        """Rows by time and mode, as in ``modes_``.

        If ``mode_shapes_`` was kept too, as it is by default for `ModeEstimator`, the column
        ``name`` follows each natural mode as M1, M2 and so on.
        """
        table, shapes = self._usual("modes_"), self._collected("mode_shapes_")
        if not shapes:
            return table
        namer, names = ModeNames(), []
        for at, modes in self._collected("modes_").items():
            is_natural = (modes["frequency_hz"] > 0) & np.logical_not(modes.get("sustained", False))
            swings = modes.assign(frequency_se=modes.get("frequency_se", 0.0))[is_natural]
            own = namer.of(swings, _in_one_quantity(shapes[at][swings.index]))
            names += list(pd.Series(own, swings.index, object).reindex(modes.index))
        return table.assign(name=names)

    @property
    def critical_eigenvalue(self) -> pd.Series:
        """The rightmost eigenvalue at each time, but for those of sustained oscillations."""
        modes = self._usual("modes_")
        modes = modes[~modes["sustained"].astype(bool)] if "sustained" in modes else modes
        eigenvalues = modes["eigenvalue"].droplevel(-1)
        eigenvalues = eigenvalues.iloc[np.argsort(eigenvalues.to_numpy().real)]
        rightmost = eigenvalues[~eigenvalues.index.duplicated(keep="last")]
        return rightmost.reindex(self.times).rename("critical_eigenvalue")

    def distance_to(self, model: Grid | pd.DataFrame) -> pd.Series:
        """The relative Frobenius distance from each estimate to a model.

        The estimate is the state matrix or, for an estimator without one, the Jacobian.

        Parameters
        ----------
        model : Grid or DataFrame
            A matrix in the coordinates of the estimates, or a grid, which is evaluated at the
            mean angles of each window, as the papers do.

        Returns
        -------
        Series
            By time, as a fraction of the model's norm.
        """
        estimates = self._collected("state_matrix_") or self._collected("jacobian_")
        if not estimates:
            raise AttributeError("The tracked estimator has no state_matrix_ or jacobian_.")
        distances = np.full(len(self.times), np.nan)
        for at, estimate in estimates.items():
            truth = self._grid_at(model, at, estimate) if isinstance(model, Grid) else model
            distances[at] = relative_error(estimate, truth)
        return pd.Series(distances, self.times, name="distance")

    def _grid_at(self, grid: Grid, at: int, estimate: pd.DataFrame) -> pd.DataFrame:
        angles = self._angles.iloc[[at]].dropna(axis=1)
        if angles.empty:
            raise ValueError(
                "The record has no rotor angles at which to evaluate the grid. Pass a matrix over "
                "the estimate's states, or compare the modes."
            )
        speeds = [name.replace("delta", "omega", 1) for name in angles]
        angles = angles.assign(**dict.fromkeys(speeds, 0.0))
        if set(estimate.columns) & set(speeds):
            return in_coordinates_of(estimate, grid.state_matrix(angles=angles), grid.inertia)
        channel = parse_channel(angles.columns[0])
        return grid.jacobian(channel and channel.reference, angles=angles)


def _in_one_quantity(shapes: pd.DataFrame) -> pd.DataFrame:
    """The rows of speeds or angles, if there are several: currents in amperes would swamp them."""
    quantities = np.array(quantities_of(shapes.index))
    own = (quantities == name for name in ("omega", "delta", "va", "freq"))
    return shapes[next((rows for rows in own if rows.sum() > 1), slice(None))]
