"""The Jacobian from the stationary covariance and the inertias."""

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array, PerSite
from skpmu.estimators._base import StateMatrixMixin
from skpmu.estimators.moments._covariance_solution import LyapunovSolution, in_speed_columns
from skpmu.estimators.moments._estimator import MomentEstimator
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._channels import by_name, per_site
from skpmu.frame._layout import StateLayout
from skpmu.frame._reference import reference_maps

_UNEVEN_DAMPING = Doubt(
    "uneven_damping",
    "D/M differs between the machines, so referenced angles and speeds are not a complete state "
    "and the matrix is approximate.",
    "Fit on the absolute frame, or reference with keep_speed=True.",
)


class LyapunovJacobian(StateMatrixMixin, MomentEstimator[LyapunovSolution]):
    """The Jacobian ∂Pe/∂δ from the covariance of angles and speeds, and the inertias.

    Equations (12) and (41) of Wang, Bialek and Turitsyn, "PMU-Based Estimation of Dynamic State
    Jacobian Matrix and Dynamic System State Matrix in Ambient Conditions" (2018,
    doi:10.1109/TPWRS.2017.2712762); (12) is also the method of Wang and Turitsyn, "PMU-Based
    Estimation of Dynamic State Jacobian Matrix" (ISCAS 2017).

    Parameters
    ----------
    inertia : mapping, Series or array
        M = 2 H / ω_s of each machine, by name or in column order.
    damping : mapping, Series or array, optional
        D of each machine, in p.u. power per rad/s. It completes the state matrix.
    exact : bool, default=True
        Use (41), which keeps the cross-covariance of angles and speeds. It needs the damping,
        and takes it from the data if `damping` is not given. False gives equation (12), which
        drops that term and is biased on absolute angles, or when the noise enters at the loads.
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
    jacobian_ : DataFrame of shape (n_angles, n_angles)
        In p.u. power per rad, in the coordinates of the angle columns.
    state_matrix_ : DataFrame of shape (n_states, n_states)
        Only with `damping`.
    modes_, mode_shapes_, participation_factors_, critical_mode_
        Only with `damping`; see :class:`ModalAnalysis`.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    See Also
    --------
    DampingEstimator : The damping from the same covariance.
    StructuredA : Needs no damping, and allows for coloured loads.

    Examples
    --------
    >>> from skpmu import LyapunovJacobian
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.metrics import relative_error
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> model = LyapunovJacobian(data.inertia, data.damping).fit(data.frame)
    >>> relative_error(model.jacobian_, data.jacobian) < 0.1
    True
    """

    def __init__(
        self,
        inertia: PerSite,
        damping: PerSite | None = None,
        *,
        exact: bool = True,
        alpha: float | None = None,
        window: float | None = None,
        dt: float | None = None,
        plain: bool = False,
    ) -> None:
        self.inertia = inertia
        self.damping = damping
        self.exact = exact
        self.alpha = alpha
        self.window = window
        self.dt = dt
        self.plain = plain

    def _solve(self, stream: MomentStream) -> LyapunovSolution:
        layout = stream.sums.layout
        machines = machines_of(layout)
        n = len(machines)
        lists_eliminated = by_name(self.inertia) is None and np.asarray(self.inertia).size != n
        if layout.reference is not None and (layout.has_reference_speed or lists_eliminated):
            machines = layout.all_machines(self.inertia)
        inertia = per_site(self.inertia, machines, "inertia")
        is_complete = layout.reference is None or layout.has_reference_speed
        to_machines = absolute_speeds(layout, machines, inertia) if is_complete else np.eye(n)
        friction = None
        if self.damping is not None:
            rates = per_site(self.damping, machines, "damping", allow_zero=True) / inertia
            # Inertias are seldom known to 5 %, so a smaller spread of D/M means nothing.
            if not is_complete and np.ptp(rates) > 0.05 * rates.mean():
                voice(_UNEVEN_DAMPING)
            friction = in_speed_columns(rates[: len(to_machines)], to_machines)
        return LyapunovSolution(stream, inertia[:n], friction, bool(self.exact), to_machines)

    def _fitted_matrix(self) -> tuple[StateLayout, Array]:
        return self._fitted.layout, self._fitted.state_matrix

    @property
    def jacobian_(self) -> pd.DataFrame:
        """∂Pe/∂δ in p.u. power per rad."""
        return self._fitted.layout.label_jacobian(self._fitted.jacobian)


def machines_of(layout: StateLayout) -> tuple[str, ...]:
    """The machines of a frame. Unnamed columns are the angles of G1..Gn, then their speeds."""
    if layout.machines:
        return layout.machines
    d = len(layout.columns)
    if d % 2 or any(isinstance(name, str) for name in layout.columns):
        raise ValueError(
            f"X has {d} feature(s), and none is named delta_<machine> or omega_<machine>. Name "
            "them so, or pass an array of angles followed by as many speeds."
        )
    return tuple(f"G{number + 1}" for number in range(d // 2))


def absolute_speeds(layout: StateLayout, machines: tuple[str, ...], inertia: Array) -> Array:
    """The map from the speed columns, with the reference's own, to each machine's speed."""
    if layout.reference is None:
        return np.eye(len(machines))
    backward = reference_maps(machines, layout.reference, inertia, keep_speed=True)[2]
    return backward[len(machines) :, layout.n_angles :]
