"""The time constants of dynamic loads."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._doubts import keeps_doubts
from skpmu._typing import Array, Frames, PerSite
from skpmu.estimators._base import like_input
from skpmu.estimators._stored import PlainlyStored
from skpmu.estimators._stream import Stream, checked_alpha
from skpmu.estimators.loads._equation import LONGEST_LAG
from skpmu.estimators.loads._solution import LoadSolution, solve_loads
from skpmu.estimators.loads._sums import LoadLayout, LoadSums
from skpmu.estimators.loads._variogram import Variogram
from skpmu.frame._channels import by_name, per_site
from skpmu.frame._chunks import StreamEnd
from skpmu.frame._records import Record, as_records, columns_of, values_of
from skpmu.frame._time import check_same_rate
from skpmu.numerics._moments import LaggedMoments
from skpmu.numerics._scoring import held_out_score
from skpmu.preprocessing._screen import screened


@dataclass(frozen=True)
class _State:
    """What was fed, and the solution, which is worked out when it is first needed."""

    layout: LoadLayout
    noise: Array
    method: str
    stream: Stream[LoadSums]

    @cached_property
    def solution(self) -> LoadSolution:
        stream = self.stream.settled
        variograms = [sums.as_if_even for sums in stream.sums.variograms() or []]
        return solve_loads(self.layout, variograms, stream.dt, self.noise, self.method)

    def fed(self, X: Frames, *, follows_on: bool) -> "_State":
        stream = self.stream.with_chunk(X) if follows_on else self.stream.with_records(X)
        return replace(self, stream=stream)


class LoadTauEstimator(PlainlyStored):
    """Time constants of first-order dynamic loads, from their ambient fluctuation.

    Each load follows τ_g dg/dt = Ps − P + ``noise_p`` ξ with P = g V² and unit white noise ξ, and
    likewise b with Q = b V² [1]_. It is read from the columns ``g_``, ``b_`` and ``vm_<load>``.
    A frame without ``g_`` columns is searched for phasors in per unit (``vm_``, ``va_``, ``im_``,
    ``ia_``): those of the sites that the noise levels name or else, as in `LoadAdmittance`, of
    all sites that are no machines. An array holds all g, then all b, then all voltages.

    Parameters
    ----------
    noise_p, noise_q : float, mapping, Series or array of shape (n_loads,), optional
        Ps σp and Qs σq, in per unit × √s. None or NaN, for all loads or for one, means unknown.
        Knowing them makes the estimate several times as accurate, and an error in them passes
        into it in proportion.
    method : {"likelihood", "variance"}, default="likelihood"
        "likelihood" fits the load equation, allowing for white sensor noise of unknown size and
        for moving voltage. "variance" is equations (22) and (23) of [1]_, which allow for neither
        and need the noise levels.
    alpha : float, optional
        Exponential forgetting: each sample's forgetting factor is 1 − alpha.
    window : float, optional
        Use only the latest so many seconds.
    dt : float, optional
        Seconds a frame, for data without a time index.

    Attributes
    ----------
    tau_ : DataFrame of shape (n_loads, 2)
        ``tau_g`` and ``tau_b`` of each load, in seconds.
    standard_errors_ : DataFrame of shape (n_loads, 2)
        Of `tau_`, taking the noise levels as exact. Only "likelihood" has them.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    See Also
    --------
    skpmu.preprocessing.LoadAdmittance : g and b from phasors, also in volts and amperes.

    References
    ----------
    .. [1] X. Wang, "Estimating Dynamic Load Parameters from Ambient PMU Measurements", 2017,
       arXiv:1703.03370.

    Examples
    --------
    Ten minutes of a load at constant voltage, with time constants of 0.5 s and 2 s:

    >>> import numpy as np
    >>> import pandas as pd
    >>> from scipy.signal import lfilter
    >>> from skpmu import LoadTauEstimator
    >>> rng = np.random.default_rng(0)
    >>> def relaxing(tau):
    ...     kicks = 0.05 / tau * np.sqrt(0.02) * rng.normal(size=30_000)
    ...     return 1 + lfilter([np.exp(-0.01 / tau)], [1, -np.exp(-0.02 / tau)], kicks)
    >>> frame = pd.DataFrame({"g_5": relaxing(0.5), "b_5": relaxing(2.0), "vm_5": 1.0})
    >>> LoadTauEstimator(0.05, 0.05, dt=0.02).fit(frame).tau_.round(1)
          tau_g  tau_b
    load
    5       0.5    2.0
    """

    _STORED = (
        _State, LoadSolution, LoadLayout, LoadSums, Variogram, LaggedMoments, Stream, StreamEnd,
        Record,
    )  # fmt: skip

    def __init__(
        self,
        noise_p: PerSite | None = None,
        noise_q: PerSite | None = None,
        *,
        method: str = "likelihood",
        alpha: float | None = None,
        window: float | None = None,
        dt: float | None = None,
    ) -> None:
        self.noise_p = noise_p
        self.noise_q = noise_q
        self.method = method
        self.alpha = alpha
        self.window = window
        self.dt = dt

    def _start(self, columns: Sequence[Hashable]) -> _State:
        if self.method not in ("likelihood", "variance"):
            raise ValueError(f"method must be 'likelihood' or 'variance', not {self.method!r}.")
        levels = {"noise_p": self.noise_p, "noise_q": self.noise_q}
        named = [site for v in levels.values() if v is not None for site in by_name(v) or ()]
        layout = LoadLayout.of(columns, list(dict.fromkeys(named)))
        noise = np.concatenate([_noise_levels(v, layout.loads, k) for k, v in levels.items()])
        if self.method == "variance" and np.isnan(noise).any():
            raise ValueError(
                "method='variance' needs noise_p and noise_q for every load. Give them, or use "
                "method='likelihood', which can do without."
            )
        sums = LoadSums(
            layout,
            LONGEST_LAG if self.method == "likelihood" else 1,
            alpha=checked_alpha(self.alpha),
        )
        return _State(layout, noise, self.method, Stream.start(sums, self.dt, self.window))

    @keeps_doubts
    def fit(self, X: Frames, y: None = None) -> Self:
        """Fit on a record, or on several records of the same loads.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, 3 * n_loads), or a list of them
            NaN and missing stamps are gaps; one load's dropouts cost the others nothing.
        y : None
            Ignored.
        """
        columns = columns_of(X)
        state = self._start(columns)
        state = state.fed(
            screened(X, self.dt) if state.layout.from_phasors else X, follows_on=False
        )
        _ = state.solution  # a failure must come before anything is stored
        self._state = state
        self._remember_columns(columns)
        return self

    @keeps_doubts
    def partial_fit(self, X: Frames, y: None = None) -> Self:
        """Update the fit with the rows that follow on, in constant memory.

        How a sound stream is cut into chunks does not change the result. The estimate is worked
        out when it is read, and that raises an error while there are too few rows. Phasors are
        checked for bad data chunk by chunk, so a fault must show within one.

        Parameters
        ----------
        X : DataFrame or array of shape (n_samples, 3 * n_loads)
            One row or many. Stamps that skip are a gap. A list is taken as further records.
        y : None
            Ignored.
        """
        if isinstance(X, pd.Series):
            X = pd.DataFrame([X]).infer_objects()
        if is_fitted := self.__sklearn_is_fitted__():
            self._check_columns(X)
        state = self._state if is_fitted else self._start(columns_of(X))
        chunk = screened(X, self.dt) if state.layout.from_phasors else X
        self._state = state.fed(chunk, follows_on=True)
        if not is_fitted:
            self._remember_columns(columns_of(X))
        return self

    def _table(self, name: str) -> pd.DataFrame:
        self._check_fitted()
        values = getattr(self._state.solution, name).reshape(2, -1).T.copy()
        loads = pd.Index(self._state.layout.loads, name="load")
        return pd.DataFrame(values, index=loads, columns=["tau_g", "tau_b"])

    @property
    def tau_(self) -> pd.DataFrame:
        """``tau_g`` and ``tau_b`` of each load, in seconds."""
        return self._table("tau")

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """The standard errors of `tau_`, in seconds."""
        self._check_fitted()
        if self._state.method != "likelihood":
            raise AttributeError(
                "standard_errors_ exist only for method='likelihood': the bias of the variance "
                "formula can exceed its scatter."
            )
        return self._table("standard_errors")

    def predict(self, X: Frames) -> Any:
        """The expected g and b one frame after each row.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, 3 * n_loads), or a list of them

        Returns
        -------
        Like X, with the columns ``g_<load>`` and ``b_<load>``. Row t is the prediction for t + 1.
        """
        self._check_columns(X)
        layout, solution = self._state.layout, self._state.solution

        def next_states(item: Any) -> Array:
            series = layout.series(values_of(item, layout.columns).values)
            return series[:, : len(layout.states)] + solution.expected_steps(series)

        return like_input(X, layout.states, next_states)

    def score(self, X: Frames, y: None = None) -> float:
        """The mean log-likelihood of the one-step changes of g and b, in nats a frame.

        Parameters
        ----------
        X : DataFrame, array of shape (n_samples, 3 * n_loads), or a list of them
            Held-out data at the rate of the fit.
        y : None
            Ignored.
        """
        self._check_columns(X)
        layout, solution = self._state.layout, self._state.solution
        residuals, increments = [], []
        X = screened(X, self.dt) if layout.from_phasors else X
        for record in as_records(X, layout.columns, dt=self.dt):
            check_same_rate(record.dt, solution.dt)
            series = layout.series(record.padded(1))
            increments.append(np.diff(series[:, : len(layout.states)], axis=0))
            residuals.append(increments[-1] - solution.expected_steps(series[:-1]))
        return held_out_score(residuals, np.diag(solution.step_variance), increments)


def _noise_levels(levels: PerSite | None, loads: Sequence[str], name: str) -> Array:
    """A noise level for each load, NaN where it is unknown."""
    named = by_name(levels) if levels is not None else None
    given = np.array(levels if named is None else list(named.values()), dtype=object)
    # per_site checks the names, the length and the sign, but takes no NaN.
    stand_in = np.finfo(float).max
    filled = np.where(pd.isna(given), stand_in, given)
    values = filled if named is None else dict(zip(named, filled, strict=True))
    checked = per_site(values, loads, name, allow_scalar=True)
    return np.where(checked == stand_in, np.nan, checked)
