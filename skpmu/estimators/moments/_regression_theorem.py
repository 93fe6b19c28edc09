"""The state matrix from the regression theorem, in batch or online."""

from dataclasses import replace
from typing import Self

import pandas as pd

from skpmu.estimators.moments._change_watch import ChangeWatch
from skpmu.estimators.moments._estimator import LeastSquaresEstimator
from skpmu.estimators.moments._forgetting import Forgetting
from skpmu.estimators.moments._solution import LeastSquaresSolution
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._time import check_positive


class RegressionTheoremA(LeastSquaresEstimator[LeastSquaresSolution]):
    """The state matrix with no model at all: A = log(G(τ) C⁻¹) / τ.

    Equation (18) and Algorithm 1 of Sheng and Wang, "Online Measurement-Based Estimation of
    Dynamic System State Matrix in Ambient Conditions" (2019, doi:10.1109/TSG.2019.2917672). It
    is the least-squares fit of a VAR(1), and assumes white load noise and no hidden states.

    Parameters
    ----------
    alpha : float, optional
        Exponential forgetting: each sample's forgetting factor is 1 − alpha, for a memory of
        1 / alpha samples. By default all samples have equal weight.
    lag : int, default=1
        τ in frames. Past half the period of the fastest mode, that mode aliases, which warns.
    adaptive : bool, default=False
        After a sudden change, use 1 / (beta + w × samples since) in place of `alpha` until it
        has fallen back to `alpha`.
    beta : float, default=200
        The memory just after a change, in samples.
    w : float, default=2
        The samples of memory regained with each new one. A smaller value forgets the old
        regime and the transient more thoroughly.
    detect_changes : bool, default=True
        With `adaptive`, whether to detect changes in the data as well as heed
        :meth:`announce_change`. Detection starts 3250 samples after the start or a change.
    window : float, optional
        Use only the latest so many seconds.
    dt : float, optional
        The sampling period in seconds, for data with no time index.
    plain : bool, default=False
        Use the paper's form as it stands. By default, a record that shows sensor noise is fitted
        with earlier samples as instruments, and one that would give a useless result is refused.

    Attributes
    ----------
    state_matrix_ : DataFrame of shape (n_states, n_states)
        Continuous-time, over the angle and speed columns; over all if none is named so.
    standard_errors_ : DataFrame of shape (n_states, n_states)
        For ``lag=1``.
    modes_ : DataFrame
        With ``frequency_se`` and ``damping_se`` for ``lag=1``.
    mode_shapes_, participation_factors_, critical_mode_
        See :class:`ModalAnalysis`.
    change_times_ : Index
        Where changes were detected, in the latest record or stream.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    See Also
    --------
    StructuredA : More accurate, and right under coloured loads.
    MaxLikelihoodA : The same regression with constraints and penalties.

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> frame = make_wscc9(engine="linear", random_state=0).frame
    >>> RegressionTheoremA().fit(frame).modes_["frequency_hz"].round(1).tolist()
    [0.0, 0.5, 0.7]
    """

    def __init__(
        self,
        alpha: float | None = None,
        *,
        lag: int = 1,
        adaptive: bool = False,
        beta: float = 200.0,
        w: float = 2.0,
        detect_changes: bool = True,
        window: float | None = None,
        dt: float | None = None,
        plain: bool = False,
    ) -> None:
        self.alpha = alpha
        self.lag = lag
        self.adaptive = adaptive
        self.beta = beta
        self.w = w
        self.detect_changes = detect_changes
        self.window = window
        self.dt = dt
        self.plain = plain

    def _forgetting(self) -> Forgetting | None:
        fixed = super()._forgetting()
        if not self.adaptive:
            return fixed
        if fixed is None or self.window is not None:
            raise ValueError(
                "adaptive=True sets the memory by alpha alone: give alpha, its value under ambient "
                "conditions (1e-4 is 200 s at 50 frames/s), and no window."
            )
        beta, w = (
            check_positive(self.beta, "beta", "samples"),
            check_positive(self.w, "w", "samples"),
        )
        if beta <= 1:
            raise ValueError(f"beta must be more than one sample, not {self.beta!r}.")
        return replace(fixed, beta=beta, w=w, watch=ChangeWatch() if self.detect_changes else None)

    def _solve(self, stream: MomentStream) -> LeastSquaresSolution:
        return LeastSquaresSolution(stream, self._lag())

    def announce_change(self) -> Self:
        """Say that the grid has just changed: the next row starts a new regime."""
        stream = self._fitted.stream.settled
        self._solution = self._solve(replace(stream, sums=stream.sums.after_change()))
        return self

    @property
    def change_times_(self) -> pd.Index:
        """The stamps at which the estimator detected a sudden change by itself."""
        return pd.Index(self._fitted.stream.changes)
