"""Machine damping from the stationary covariance and the level of the noise."""

import pandas as pd

from skpmu._typing import Array, PerSite
from skpmu.estimators.moments._covariance_solution import DampingSolution
from skpmu.estimators.moments._estimator import MomentEstimator
from skpmu.estimators.moments._lyapunov import absolute_speeds, machines_of
from skpmu.estimators.moments._window import MomentStream
from skpmu.frame._channels import per_site


class DampingEstimator(MomentEstimator[DampingSolution]):
    """Each machine's damping D, from its energy balance under a known level of power noise.

    Equations (43) and (13) of Wang, Bialek and Turitsyn, "PMU-Based Estimation of Dynamic State
    Jacobian Matrix and Dynamic System State Matrix in Ambient Conditions" (2018,
    doi:10.1109/TPWRS.2017.2712762). Both need absolute speeds, or a frame referenced with
    ``keep_speed=True``. An error in `noise` enters D squared, so the fit warns if the speeds'
    one-step errors show another level.

    Parameters
    ----------
    inertia : mapping, Series or array
        M = 2 H / ω_s of each machine, by name or in column order.
    noise : mapping, Series, array or float
        The intensity of each machine's white power noise, in p.u. √s: s in
        M dω/dt = Pm − Pe − D ω − s ξ. It is the paper's E² G σ and a simulation's ``data.noise``,
        and **not** the relative σ that ``make_ambient(noise=)`` takes. A power error of standard
        deviation p, drawn anew every h seconds, has s = p √h.
    exact : bool, default=True
        Use (43). Equation (13) takes the speed's variance alone, which is biased where
        machines exchange energy.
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
    damping_ : Series of shape (n_machines,)
        D in p.u. power per rad/s.
    damping_se_ : Series of shape (n_machines,)
        Its standard error, with `exact`, if `noise` is right.
    n_features_in_, feature_names_in_
        The columns seen in `fit`.

    See Also
    --------
    StructuredA : Finds the damping without being told the noise.

    Examples
    --------
    >>> from skpmu import DampingEstimator
    >>> from skpmu.datasets import make_wscc9
    >>> data = make_wscc9(engine="linear", random_state=0)
    >>> model = DampingEstimator(data.inertia, data.noise).fit(data.frame)
    >>> bool((abs(model.damping_ - data.damping) < 3 * model.damping_se_).all())
    True
    """

    def __init__(
        self,
        inertia: PerSite,
        noise: PerSite,
        *,
        exact: bool = True,
        alpha: float | None = None,
        window: float | None = None,
        dt: float | None = None,
        plain: bool = False,
    ) -> None:
        self.inertia = inertia
        self.noise = noise
        self.exact = exact
        self.alpha = alpha
        self.window = window
        self.dt = dt
        self.plain = plain

    def _solve(self, stream: MomentStream) -> DampingSolution:
        layout = stream.sums.layout
        if layout.reference is not None and not layout.has_reference_speed:
            raise ValueError(
                f"DampingEstimator needs absolute speeds, but {layout.columns[layout.n_angles]!r} "
                "is relative. Fit it on the absolute frame, or reference with keep_speed=True."
            )
        machines = layout.all_machines(self.inertia) if layout.reference else machines_of(layout)
        inertia = per_site(self.inertia, machines, "inertia")
        noise = per_site(self.noise, machines, "noise", allow_scalar=True, allow_zero=self.exact)
        to_machines = absolute_speeds(layout, machines, inertia)
        return DampingSolution(stream, machines, to_machines, inertia, noise, bool(self.exact))

    def _by_machine(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._fitted.machines), name=name)

    @property
    def damping_(self) -> pd.Series:
        """D of each machine, in p.u. power per rad/s."""
        return self._by_machine(self._fitted.result(), "damping")

    @property
    def damping_se_(self) -> pd.Series:
        """The standard error of `damping_`."""
        if not self._fitted.exact:
            raise AttributeError("exact=False is biased, so it has no standard error.")
        return self._by_machine(self._fitted.standard_errors, "damping_se")
