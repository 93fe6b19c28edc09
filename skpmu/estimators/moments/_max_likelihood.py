"""The maximum-likelihood state matrix, with constraints and priors."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from skpmu._typing import Array, ArrayLike, Frames, PerSite
from skpmu.estimators._base import like_input
from skpmu.estimators.moments._estimator import LeastSquaresEstimator
from skpmu.estimators.moments._likelihood_solution import Knowledge, LikelihoodSolution
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._channels import COI, listed, per_site
from skpmu.frame._layout import StateLayout
from skpmu.frame._records import as_records
from skpmu.numerics._unwrap import unwrap_states


class MaxLikelihoodA(LeastSquaresEstimator[LikelihoodSolution]):
    """The state matrix by maximum likelihood, with whatever is known of it beforehand.

    Equations (10) and (15) to (18) of Lokhov et al., "Online Learning of Power Transmission
    Dynamics" (2017). With Â the free VAR(1) estimate, C the covariance of the states and c its
    mean diagonal entry, it minimises over A and L::

        tr((A + L - Â) C (A + L - Â)ᵀ) / (2 c)
            + prior_weight ‖A + L - prior‖² / 2 + l1 ‖A‖₁ + nuclear ‖L‖*

    The loss is a mean and is divided by c, so a penalty shrinks by the same amount whatever the
    length of the record and the level of the noise.

    Parameters
    ----------
    constrained : bool, default=False
        Hold the off-diagonal entries of the speed block at zero, (15). If the columns keep the
        reference's speed, this and the penalties apply to the machines' own speeds.
    known_zeros : DataFrame or array of bool, shape (n_states, n_states), optional
        Further entries to hold at zero.
    threshold : bool, default=False
        Set those zeros after a free fit, as the paper's UML does. If none are given, they are
        the ones of `constrained`.
    prior : DataFrame or array of shape (n_states, n_states), optional
        An earlier state matrix, for Tikhonov regularisation towards it, (16).
    prior_weight : float, default=0.01
        How strongly: 1 counts as much as the data do for a state of average variance.
    l1 : float, default=0
        The LASSO penalty, (17), in the units of A's entries.
    nuclear : float, optional
        The penalty on a low-rank part L, which takes up the effect of hidden machines, (18).
        Try 3 to 5 times `l1`: below about twice, L takes everything. By default there is no L.
    discretization : {"log", "euler"}, default="log"
        How the transition F becomes A. The paper's (F - I) / Δt suits Euler-simulated data only:
        on sampled data it moves each mode left by ω² Δt / 2, often more than its whole damping.
    lag : int, default=1
        Δt in frames.
    alpha : float, optional
        Exponential forgetting: each sample's forgetting factor is 1 − alpha.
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
    low_rank_ : DataFrame of shape (n_states, n_states)
        L; zero without `nuclear`.
    noise_covariance_ : DataFrame of shape (n_states, n_states)
        B Bᵀ in dx = A x dt + B dW, per second. A speed's entry is (σ_P / M)².
    standard_errors_ : DataFrame of shape (n_states, n_states)
        For the free estimate by the logarithm at ``lag=1``.
    modes_, mode_shapes_, participation_factors_, critical_mode_
        See :class:`ModalAnalysis`.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    See Also
    --------
    StructuredA : Uses the whole swing model, and allows for coloured loads.

    Examples
    --------
    >>> from skpmu import MaxLikelihoodA
    >>> from skpmu.datasets import make_wscc9
    >>> frame = make_wscc9(engine="linear", random_state=0).frame
    >>> model = MaxLikelihoodA(constrained=True).fit(frame)
    >>> float(model.state_matrix_.loc["omega_G1", "omega_G2"])
    0.0
    """

    def __init__(
        self,
        constrained: bool = False,
        *,
        known_zeros: pd.DataFrame | ArrayLike | None = None,
        threshold: bool = False,
        prior: pd.DataFrame | ArrayLike | None = None,
        prior_weight: float = 0.01,
        l1: float = 0.0,
        nuclear: float | None = None,
        discretization: Literal["log", "euler"] = "log",
        lag: int = 1,
        alpha: float | None = None,
        window: float | None = None,
        dt: float | None = None,
        plain: bool = False,
    ) -> None:
        self.constrained = constrained
        self.known_zeros = known_zeros
        self.threshold = threshold
        self.prior = prior
        self.prior_weight = prior_weight
        self.l1 = l1
        self.nuclear = nuclear
        self.discretization = discretization
        self.lag = lag
        self.alpha = alpha
        self.window = window
        self.dt = dt
        self.plain = plain

    def _solve(self, stream: MomentStream) -> LikelihoodSolution:
        if self.discretization not in ("log", "euler"):
            raise ValueError(f"discretization is 'log' or 'euler', not {self.discretization!r}.")
        if self.nuclear is not None and not (self.l1 and self.nuclear):
            raise ValueError("nuclear needs l1, and both above zero, or one part takes everything.")
        layout = stream.sums.layout
        knowledge = Knowledge(
            zeros=self._zeros(layout),
            threshold=bool(self.threshold),
            prior=None if self.prior is None else _over_states(self.prior, layout, "prior"),
            prior_weight=_penalty(self.prior_weight, "prior_weight"),
            l1=_penalty(self.l1, "l1"),
            nuclear=None if self.nuclear is None else _penalty(self.nuclear, "nuclear"),
            own_speeds=self._constrains_own_speeds(layout),
        )
        return LikelihoodSolution(stream, self._lag(), self.discretization == "euler", knowledge)

    def _constrains_own_speeds(self, layout: StateLayout) -> bool:
        if layout.has_reference_speed and self.constrained and self.known_zeros is not None:
            raise ValueError(
                "With the reference's speed kept, constrained=True acts on the machines' own "
                "speeds and known_zeros on the relative ones. Give one, or fit the absolute frame."
            )
        is_constrained = self.known_zeros is None and bool(self.constrained or self.threshold)
        return layout.has_reference_speed and is_constrained

    def _zeros(self, layout: StateLayout) -> Array | None:
        if self.known_zeros is None:
            return _speed_couplings(layout) if self.constrained or self.threshold else None
        zeros = _over_states(self.known_zeros, layout, "known_zeros")
        if not np.isin(zeros, (0, 1)).all():
            raise ValueError("known_zeros must be boolean: True where an entry is zero.")
        return (zeros == 1) | (_speed_couplings(layout) if self.constrained else False)

    @property
    def low_rank_(self) -> pd.DataFrame:
        """The low-rank part L, by which hidden machines add to the apparent dynamics."""
        return self._fitted.layout.label(self._fitted.parts[1])

    @property
    def noise_covariance_(self) -> pd.DataFrame:
        """B Bᵀ in dx = A x dt + B dW, per second."""
        return self._fitted.layout.label(self._fitted.noise_covariance)

    def error_bound(self, epsilon: float = 0.05) -> float:
        """A bound on the Frobenius error of the free estimate, by the paper's Corollary 2.

        It rests on Markov's inequality, so it is safe and very loose: `standard_errors_` is the
        practical measure.

        Parameters
        ----------
        epsilon : float, default=0.05
            The bound holds with probability at least 1 - epsilon.
        """
        if not 0 < epsilon <= 1:
            raise ValueError(f"epsilon is a probability above 0 and at most 1, not {epsilon!r}.")
        return self._fitted.error_bound(epsilon)

    def power_fluctuations(self, X: Frames, inertia: PerSite) -> Any:
        """The power imbalance δP that drove each machine, recovered from the residuals.

        Parameters
        ----------
        X : DataFrame, or a list of them
            Absolute angles and speeds.
        inertia : mapping, Series or array of shape (n_machines,)
            M of each machine.

        Returns
        -------
        DataFrame, or a list of them
            A column for each machine, in p.u.: the mean over the step that starts at each row,
            NaN before a gap. Its standard deviation times √Δt is the paper's σ_P.
        """
        self._check_columns(X)
        solution, layout = self._fitted, self._fitted.layout
        if not layout.is_absolute:
            raise ValueError(
                "power_fluctuations needs a fit on absolute delta_ and omega_ columns."
            )
        n, M = layout.n_angles, per_site(inertia, layout.machines, "inertia")

        def imbalance(item: Any) -> Array:
            (record,) = as_records(item, layout.columns, dt=solution.dt)
            states = unwrap_states(record.values, n)
            errors = np.diff(states, axis=0, append=np.nan) - solution.expected_increments(states)
            errors[:-1][np.diff(record.frame_numbers) > 1] = np.nan
            return errors[:, n:] * M / solution.dt

        return like_input(X, layout.machines, imbalance)


def _penalty(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be zero or a positive number, not {value!r}.")
    return float(value)


def _speed_couplings(layout: StateLayout) -> Array:
    """With the reference's speed kept, they are those of the machines' own speeds."""
    d = len(layout.columns)
    if d % 2 and not layout.has_reference_speed:
        raise ValueError(
            f"The speed block is diagonal only for angles followed by as many speeds, but X has "
            f"{d} feature(s). Name the columns as angles and speeds, or give known_zeros."
        )
    is_speed = np.arange(d) >= d // 2
    couplings = np.outer(is_speed, is_speed) & ~np.eye(d, dtype=bool)
    if layout.has_reference_speed and layout.reference == COI:
        couplings[-1] = False  # every machine brakes the centre
    return couplings


def _over_states(matrix: Any, layout: StateLayout, name: str) -> Array:
    """A matrix parameter in the order of the states."""
    if isinstance(matrix, pd.DataFrame):
        if absent := [c for c in layout.columns if c not in matrix.index or c not in matrix]:
            raise ValueError(
                f"{name} has no row and column for {listed(absent)}. It must be in the "
                "coordinates of the data."
            )
        matrix = matrix.loc[layout.labels, layout.labels]
    values, d = np.array(matrix, dtype=float), len(layout.columns)
    if values.shape != (d, d) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a finite {d} × {d} matrix; its shape is {values.shape}.")
    return values
