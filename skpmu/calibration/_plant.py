"""One unit's model, validated and calibrated by play-in."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._progress import with_progress
from skpmu._typing import Array, Frames
from skpmu.calibration._parameters import estimates, parameter_table
from skpmu.calibration._unknowns import TORQUE_WIDTH, Constant, constants_of
from skpmu.calibration.plant._events import Play, play_of
from skpmu.calibration.plant._fit import MOST_STEPS, fit_plant, predicted_current
from skpmu.calibration.plant._replay import Replay
from skpmu.frame._channels import channel_name, listed
from skpmu.frame._estimator import FrameEstimator
from skpmu.frame._phasors import require_absolute_angles
from skpmu.frame._records import clock_of, columns_of, is_several
from skpmu.frame._time import check_positive
from skpmu.grid import Grid, load_grid
from skpmu.grid._builds import unit_builds
from skpmu.grid._grid import system_of
from skpmu.grid.devices._bank import Build
from skpmu.observation import Observation, observe

_POOR = 0.05  # the error, as a share of the unit's response, that is left at most by a right model


class PlantCalibrator(FrameEstimator):
    """The constants of one unit, from events that its PMU recorded.

    The unit's model is driven by the measured voltage, and its constants are fitted so that it
    gives the measured current. The rest of the grid plays no part. Events show the governor and
    the limits, which ambient data do not.

    Parameters
    ----------
    grid : Grid, str or path
        The planning model.
    unit : str
        One of its machines or inverter plants.
    sites : mapping, optional
        The record's own names to places in the grid; None leaves a site out.
    prior_width : float, default=1
        How wrong the constants may be, against usual planning data.
    dt : float, optional
        The sampling period in seconds, for data without a time index.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit in a terminal or notebook does.

    Attributes
    ----------
    parameters_ : DataFrame
        The unit's constants, laid out as in :class:`ModelCalibrator`.
    grid_ : Grid
        The planning model with those estimates.
    misfit_ : DataFrame
        The r.m.s. error in ``p`` and ``q`` over the fitted events, in p.u., of the ``planned`` and
        of the ``calibrated`` model.
    traces_ : DataFrame
        For each ``event`` and ``time``, the ``measured``, ``planned`` and ``calibrated`` ``p`` and
        ``q``.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from skpmu import PlantCalibrator
    >>> from skpmu.datasets import GeneratorTrip, make_detailed
    >>> data = make_detailed("valley", duration=6, events={2: GeneratorTrip("G5")}, random_state=0)
    >>> planned = data.grid.with_parameters({("G4", "GENROU", "H"): 5.0})  # it is 3.6 s
    >>> found = PlantCalibrator(planned, "G4").fit(data.frame).parameters_
    >>> found.query("suspect")[["parameter", "planned", "estimate"]].round(1).values.tolist()
    [['H', 5.0, 3.7]]
    """

    def __init__(
        self,
        grid: Grid | str,
        unit: str,
        sites: Mapping[str, str | None] | None = None,
        *,
        prior_width: float = 1.0,
        dt: float | None = None,
        progress: bool | None = None,
    ):
        self.grid = grid
        self.unit = unit
        self.sites = sites
        self.prior_width = prior_width
        self.dt = dt
        self.progress = progress

    @keeps_doubts
    def fit(self, X: Frames, y: Any = None) -> Self:
        """Fit the unit's constants to the events of one record or several.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            The voltage and current phasors at the unit's terminal or on its high side, from some
            seconds before each event.
        y : ignored
        """
        check_positive(self.prior_width, "prior_width", "usual errors")
        grid, (build, constants) = load_grid(self.grid), self._unit()
        plays = [window for _, play in self._plays(X, build) for window in play.windows()]
        if any(play.onsets for play in plays):
            plays = [play for play in plays if play.onsets]
        else:
            statement = f"{self.unit} sees no event, so its governor and its limits do not show."
            voice(Doubt("no event", statement, site=self.unit))
        replays, size = [Replay(play, build, constants) for play in plays], build.rating["size"]
        steps = with_progress(
            range(MOST_STEPS), MOST_STEPS, f"Replaying {self.unit}", self.progress
        )
        fit = fit_plant(replays, constants, size, steps)
        # A lag within one frame takes up the voltage's unknown path between the frames.
        frame = max(play.dt for play in plays)
        errors = [
            (c, 0.0, c.width) if c.is_lag_within(frame) else (c, error, spread)
            for c, error, spread in zip(constants, fit.errors, fit.spreads, strict=False)
        ]
        self.parameters_ = parameter_table(system_of(grid), errors, self.prior_width)
        self.grid_ = grid.with_parameters(estimates(self.parameters_))
        self._errors, self._levels = fit.errors, fit.levels
        self.traces_ = pd.concat(
            map(self._traces, replays), keys=range(len(plays)), names=["event"]
        )
        misses = {m: self.traces_[m] - self.traces_["measured"] for m in ("planned", "calibrated")}
        self.misfit_ = pd.DataFrame({m: (miss**2).mean() ** 0.5 for m, miss in misses.items()}).T
        if (share := float(np.exp(fit.levels[-1]))) > _POOR or not fit.is_converged:
            statement = (
                f"No constants make the model of {self.unit} fit: it misses about {share:.0%} of "
                "the response. A control or a limit may be other than the model's."
            )
            voice(Doubt("poor fit", statement, site=self.unit))
        self._remember_columns(columns_of(X))
        return self

    def predict(self, X: pd.DataFrame) -> pd.DataFrame:
        """The calibrated unit's power, for the voltage of a record.

        Of the record's current, only the frames before its first event are used.

        Returns
        -------
        DataFrame
            ``p_<unit>`` and ``q_<unit>`` at the terminal, in p.u. on the system base.
        """
        self._check_fitted()
        if is_several(X):
            raise ValueError("predict takes one record at a time.")
        build, constants = self._unit()
        ((seen, play),) = self._plays(X, build)
        power = self._power(Replay(play, build, constants), self._errors)
        clock = clock_of(seen.frame.index, self.dt)
        power = power[clock.frame_numbers - clock.frame_numbers[0]]
        columns = [channel_name(quantity, self.unit) for quantity in "pq"]
        return pd.DataFrame(np.c_[power.real, power.imag], seen.frame.index, columns)

    def score(self, X: Frames, y: Any = None) -> float:
        """The share of the variance of P and Q in the records' events that the model predicts."""
        self._check_fitted()
        (build, constants), missed, total = self._unit(), 0.0, 0.0
        for play in (window for _, whole in self._plays(X, build) for window in whole.windows()):
            measured = play.power(play.current)
            predicted = self._power(Replay(play, build, constants), self._errors)
            missed += np.nansum(np.abs(measured - predicted) ** 2)
            total += np.nansum(np.abs(measured - np.nanmean(measured)) ** 2)
        return float(1 - missed / total)

    def _unit(self) -> tuple[Build, list[Constant]]:
        system = system_of(load_grid(self.grid))
        if self.unit not in system.units:
            raise ValueError(
                f"The grid has no unit {self.unit!r}. Choose from {listed(system.units)}."
            )
        at = system.units.index(self.unit)
        build = unit_builds(system)[at]
        constants = constants_of(build, self.prior_width)
        output = system.point.schedule.generation[at].real / build.rating["size"]
        widened = [
            c._replace(width=np.hypot(c.width, TORQUE_WIDTH * output)) if c.name == "D" else c
            for c in constants
        ]
        return build, widened

    def _plays(self, X: Frames, build: Build) -> list[tuple[Observation, Play]]:
        require_absolute_angles(X)
        grid = load_grid(self.grid)
        system, observations = system_of(grid), observe(X, grid, self.sites, dt=self.dt)
        at = system.units.index(self.unit)
        return [(seen, play_of(seen, system, at, build)) for seen in observations]

    def _power(self, replay: Replay, errors: Array) -> Array:
        size = self._unit()[0].rating["size"]
        return replay.play.power(predicted_current(replay, errors, self._levels, size))

    def _traces(self, replay: Replay) -> pd.DataFrame:
        powers = {
            "measured": replay.play.power(replay.play.current),
            "planned": self._power(replay, 0 * self._errors),
            "calibrated": self._power(replay, self._errors),
        }
        columns = {
            (k, q): part for k, s in powers.items() for q, part in (("p", s.real), ("q", s.imag))
        }
        return pd.DataFrame(columns, pd.Index(replay.play.seconds, name="time"))
