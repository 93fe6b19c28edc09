"""The classifier over records."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skpmu import _released
from skpmu._doubts import Doubt, keeps_doubts, voice
from skpmu._typing import Array
from skpmu.detection._calibration import FEWEST_INTACT, EmpiricalNull, LogOdds, contradicts_model
from skpmu.detection._input import (
    Records,
    check_parameters,
    chunks_of,
    frames_of,
    has_phasors,
    labels_of,
)
from skpmu.detection._location import Location
from skpmu.detection._stream import timed
from skpmu.detection.events._follower import follower
from skpmu.detection.events._watch import Watch
from skpmu.detection.network._calibration import Calibration
from skpmu.detection.network._evidence import NetworkEvidence
from skpmu.detection.swings._evidence import SwingEvidence
from skpmu.detection.swings._reference_model import ReferenceModel
from skpmu.frame._time import check_positive
from skpmu.grid import Grid
from skpmu.observation._model import Accuracy, network_model
from skpmu.preprocessing._screen import screened

_LEARNED = (
    *("_reference", "_reference_matrix", "_calibration"),
    *("_null", "_odds", "_fitted_on_phasors"),
)


class TopologyChangeDetector(ClassifierMixin, BaseEstimator):
    """Tell whether the assumed grid still fits a record, and where it does not.

    A sample is a whole record: X is a list of PMU frames, and the class is 0 if the assumed
    grid holds and 1 if it does not. The statistic is a Bayes factor for a change against none.

    - Phasors at machine terminals, buses and lines are judged by the network equations. That
      takes 2 s of data, and holds whatever the machines and their controls do.
    - Rotor angles and speeds are judged by the spectrum of the swings. That takes a minute or
      so, and classical machines or a reference period.

    With a grid and the default statistic, only ``predict``, ``predict_proba`` and
    ``decision_function`` need ``fit`` first.

    Parameters
    ----------
    grid : Grid or None, default=None
        The assumed grid, from :func:`skpmu.grid.load_grid`. None compares with a reference
        period instead: the intact records given to ``fit``.
    false_alarm_rate : float, default=0.01
        Share of intact records to flag. Labels of both classes set the threshold instead.
    estimator : estimator or Pipeline, default=None
        Use the statistic of Wang, Bialek and Turitsyn instead: the relative Frobenius distance
        of this estimator's matrix from the model at the measured angles. Its threshold is
        learned from at least three intact records. Locating does not use it.
    tolerance : float, default=0.05
        Fraction by which each load and each machine's dispatch may differ from the model's
        without that being a change. For phasors this comes on top of an overall level, which
        is fitted.
    dt : float, default=None
        Sampling period in seconds, for frames without a time index.
    sites : mapping, optional
        The place in the grid of each site that is not named as ``G1``, ``B5`` or ``5-6``, or
        None to leave it out.
    sensor_error : float, default=0.002
        Standard deviation of each phasor's constant error: relative in magnitude, and in rad.
    impedance_error : float, default=0.02
        Standard deviation of the relative error of each branch's r, x and b in the model.
    evidence : {"auto", "network", "swings"}, default="auto"
        By default the network equations wherever there are phasors, a grid and no ``estimator``.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        Always ``[0, 1]``.

    Examples
    --------
    >>> from skpmu import TopologyChangeDetector
    >>> from skpmu.datasets import make_detailed
    >>> from skpmu.grid import load_grid
    >>> grid = load_grid("ieee39")
    >>> intact, tripped = (
    ...     make_detailed(actual, duration=2, random_state=0).frame
    ...     for actual in (grid, grid.without_line(22, 23))
    ... )
    >>> detector = TopologyChangeDetector(grid).fit([intact, tripped])
    >>> detector.predict([intact, tripped])
    array([0, 1])
    >>> detector.locate(tripped).head(1).round(2)
       from_bus  to_bus  circuit  probability
    0        22      23        1          1.0
    """

    # What fit learns. The defaults serve the methods that need no fit.
    _reference: ReferenceModel | None = None
    _reference_matrix: pd.DataFrame | None = None
    _null: EmpiricalNull | None = None
    _odds: LogOdds | None = None
    _calibration: Calibration | None = None
    _fitted_on_phasors = False

    def __init__(
        self,
        grid: Grid | None = None,
        false_alarm_rate: float = 0.01,
        *,
        estimator: BaseEstimator | None = None,
        tolerance: float = 0.05,
        dt: float | None = None,
        sites: Mapping[str, str | None] | None = None,
        sensor_error: float = 0.002,
        impedance_error: float = 0.02,
        evidence: str = "auto",
    ) -> None:
        self.grid = grid
        self.false_alarm_rate = false_alarm_rate
        self.estimator = estimator
        self.tolerance = tolerance
        self.dt = dt
        self.sites = sites
        self.sensor_error = sensor_error
        self.impedance_error = impedance_error
        self.evidence = evidence

    @keeps_doubts
    def fit(self, X: Records, y: ArrayLike | None = None) -> Self:
        """Set the threshold, and learn the sensors' errors or, without a grid, a reference period.

        Parameters
        ----------
        X : DataFrame or list of DataFrame
            Records, of any lengths.
        y : array-like of shape (n_records,), optional
            With both classes, probabilities are calibrated on them and the threshold is a
            probability of one half. Records labelled 0 calibrate the lasting errors of phasors
            and impedances, and raise the threshold if they still contradict the grid. Without
            labels, a grid's default statistic learns only from phasors that all look intact;
            with an ``estimator`` or without a grid, X is taken to be intact.
        """
        check_parameters(self)
        frames = frames_of(X)
        labels = labels_of(y, len(frames))
        intact = list(compress(frames, labels == 0))
        # Learning on a stand-in leaves this detector usable if a record is refused.
        trial = TopologyChangeDetector(**self.get_params(deep=False))
        on_network = trial._fitted_on_phasors = trial._on_network(frames)
        is_told = y is not None or self.grid is None or self.estimator is not None
        if on_network:
            trial._calibration = trial._network().calibrated(intact, is_told)
        elif self.grid is None:
            trial._reference, trial._reference_matrix = trial._swings().learn(intact)
        elif not is_told:
            trial._swings().check(frames)
        if is_told:
            trial._set_threshold(trial._evidence(on_network).statistics(frames), labels)
        for name in _LEARNED:
            setattr(self, name, getattr(trial, name))
        self.classes_ = np.array([0, 1])
        return self

    def decision_function(self, X: Records) -> Array:
        """Score each record; above zero is a change.

        The score is log(``false_alarm_rate`` / p-value), or the log odds after a fit on both
        classes. Returns an array of shape (n_records,).
        """
        check_is_fitted(self)
        significances = self._significances_of(X)
        if self._odds is None:
            return significances + np.log(self.false_alarm_rate)
        return self._odds(significances)

    def predict(self, X: Records) -> Array:
        """Return 1 for each record that the assumed grid does not fit, else 0."""
        return (self.decision_function(X) > 0).astype(int)

    def predict_proba(self, X: Records) -> Array:
        """Return the probabilities of both classes, shape (n_records, 2).

        They are calibrated only by a fit on both classes; see also :meth:`p_values`.
        """
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores]))

    def p_values(self, X: Records) -> Array:
        """Return how often an intact grid gives as much evidence of a change as each record."""
        return np.exp(-self._significances_of(X))

    def locate(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rank the lines, supposing that exactly one has switched.

        Returns
        -------
        DataFrame
            ``from_bus``, ``to_bus``, ``circuit`` and ``probability``, likeliest first. There is
            a row for each of the grid's ``outages()``, and for each of its ``open_lines()``,
            which may be in service after all. Probabilities sum to one, even for an intact grid.
        """
        if self.grid is None:
            raise ValueError("Without a grid there are no lines to rank. Use locate_machines.")
        return self._location(frame).lines

    def locate_machines(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rank the machines by their nearness to the change, whatever its kind.

        Returns
        -------
        DataFrame
            ``machine`` and ``change``, largest first. ``change`` is the norm of the estimated
            change in the machine's row of J/M, as a fraction of the median row's norm. For
            phasors it is the machine's share of a current across the likely lines.
        """
        return self._location(frame).machines

    def locate_events(self, frame: Records) -> pd.DataFrame:
        """Name each sudden event in a record of phasors, from the two seconds around it.

        A jump that leaves the network as it was, such as a cleared fault or a PMU's own
        glitch, is no event. The record may come in consecutive chunks.

        Returns
        -------
        DataFrame
            A row for each event. ``time`` is that of the first changed frame, and ``kind`` is
            "line", "load" or "generator". A line has ``from_bus``, ``to_bus`` and ``circuit``,
            and the others a ``bus``. ``probability`` is that of this element, and ``suspects``
            lists the lines, loads and machines that hold 95 % of it, at most five. ``action``
            is "opened", "closed", "rose", "fell" or "tripped".
        """
        watch = Watch(self._network())
        watch.follow(chunks_of(self._screened(frame))[1])
        return watch.event_table()

    def detectability(self, sites: pd.DataFrame | Sequence[str]) -> pd.DataFrame:
        """Say which outages a set of PMUs cannot see, or cannot tell apart.

        Parameters
        ----------
        sites : DataFrame or list of str
            A record of phasors, or places such as ``["G1", "B5", "5-6"]``, each of which then
            has a voltage and, if it is no bus, a current.

        Returns
        -------
        DataFrame
            The lines of :meth:`locate`, hardest to see first. ``detection_probability`` is the
            chance that a record after its switching is flagged, at the model's operating point.
            ``confused_with`` lists the lines that explain such a record nearly as well.
        """
        return self._network().detectability(sites, self.false_alarm_rate)

    def monitor(
        self,
        X: Records,
        *,
        window: float = 60.0,
        step: float = 10.0,
        false_alarms_per_hour: float = 0.1,
        on_alarm: Callable[[pd.Series], Any] | None = None,
        on_event: Callable[[pd.Series], Any] | None = None,
    ) -> pd.DataFrame:
        """Scan a long record or a stream, in constant memory, and list the alarms.

        With phasors, a line or generator that trips raises its alarm a second later. The scan
        goes on with the grid as it then is, so each further change raises its own.

        Parameters
        ----------
        X : DataFrame or iterable of DataFrame
            One record, whole or in consecutive chunks of any size.
        window : float, default=60
            Seconds judged at a time. Longer windows see smaller changes in the swings, later.
        step : float, default=10
            Seconds between verdicts. Events in phasors do not wait for them.
        false_alarms_per_hour : float, default=0.1
            Sets the threshold, in place of ``false_alarm_rate``.
        on_alarm : callable, optional
            Called with each alarm's row as it is raised, for streams that do not end.
        on_event : callable, optional
            Called with each row that :meth:`locate_events` would give, load steps included.

        Returns
        -------
        DataFrame
            A row for each alarm. ``onset``, ``time`` (when raised) and ``cleared`` (missing
            while it stands) are in the units of X's index, and ``p_value`` is that of the window
            that raised it. ``from_bus``, ``to_bus`` and ``probability`` give the likeliest line,
            ``suspects`` lists the lines that hold 95 % of the probability, at most five, and
            ``machines`` the two nearest. Phasors add ``kind``, ``circuit`` and ``bus``. With rotor
            states, a further change under a standing alarm raises no other.
        """
        check_parameters(self)
        window, step = check_positive(window, "window"), check_positive(step, "step")
        rate = check_positive(false_alarms_per_hour, "false_alarms_per_hour", "alarms")
        first, chunks = chunks_of(X)
        scan = follower(self, first, window, step, rate, on_alarm, on_event)
        is_whole = isinstance(X, pd.DataFrame) and isinstance(scan, Watch)
        for chunk, seconds in timed([self._screened(first)] if is_whole else chunks, self.dt):
            scan.push(chunk, seconds)
        scan.finish()
        return scan.alarm_table()

    def __getstate__(self) -> dict[str, Any]:
        return _released.versioned(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_released.current(self, state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.allow_nan = True
        tags.target_tags.required = False
        tags.classifier_tags.multi_class = False
        return tags

    def _on_network(self, frames: list[pd.DataFrame]) -> bool:
        check_parameters(self)
        if self.evidence != "auto" or self.estimator is not None:
            return self.evidence == "network"
        return has_phasors(frames, self.grid, self.sites)

    def _screened(self, X: Records) -> Records:
        """A whole record gets the checks that the windows of a stream are too short for."""
        return screened(X, self.dt) if isinstance(X, pd.DataFrame) else X

    def _network(self) -> NetworkEvidence:
        check_parameters(self)
        accuracy = Accuracy(self.tolerance, self.impedance_error, self.sensor_error)
        model = network_model(self.grid, accuracy)
        return NetworkEvidence(model, self.sites, self.dt, self._calibration)

    def _swings(self) -> SwingEvidence:
        learned = self._reference, self._reference_matrix
        return SwingEvidence(self.grid, self.estimator, self.tolerance, self.dt, *learned)

    def _evidence(self, on_network: bool) -> NetworkEvidence | SwingEvidence:
        return self._network() if on_network else self._swings()

    def _location(self, frame: pd.DataFrame) -> Location:
        frames = frames_of([frame])
        return self._evidence(self._on_network(frames)).locate(frames[0])

    def _set_threshold(self, statistics: Array, labels: Array) -> None:
        intact = statistics[labels == 0]
        if self.estimator is not None:
            if len(intact) < FEWEST_INTACT:
                raise ValueError(
                    f"The distance of an estimator has no threshold of its own: fit needs at "
                    f"least {FEWEST_INTACT} intact records, and has {len(intact)}. Pass more, or "
                    "estimator=None."
                )
            self._null = EmpiricalNull.of(intact)
        elif len(intact) >= FEWEST_INTACT and contradicts_model(intact):
            self._null = EmpiricalNull.of(np.sqrt(intact))
            statement = (
                "The model does not fit the intact records, so p-values and the threshold now "
                "follow their spread, and hold for records of that length."
            )
            remedy = "Check the model with locate_machines, or raise tolerance."
            voice(Doubt("model misfit", statement, remedy))
        if 0 < len(intact) < len(labels):
            self._odds = LogOdds.of(
                self._significances(statistics, self._fitted_on_phasors), labels
            )

    def _significances_of(self, X: Records) -> Array:
        frames = frames_of(X)
        on_network = self._on_network(frames)
        return self._significances(self._evidence(on_network).statistics(frames), on_network)

    def _significances(self, statistics: Array, on_network: bool) -> Array:
        """−log of each record's p-value."""
        null = self._null if on_network == self._fitted_on_phasors else None
        if self.estimator is None:
            if null is None:
                return statistics
            return np.minimum(statistics, null.significance(np.sqrt(statistics)))
        if null is None:
            raise NotFittedError("With an estimator, call fit on intact records first.")
        return null.significance(statistics)
