"""The static state of the grid, from the mean phasors of any sites and the case as a prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from skpmu._doubts import Doubt
from skpmu._typing import Array
from skpmu.exceptions import DataWarning
from skpmu.grid._flows import series_admittances, with_series_errors
from skpmu.grid._network import Network, line_name
from skpmu.observation._equations import DISPATCH, split
from skpmu.observation._fit import Fit, fit_state
from skpmu.observation._hypotheses import Cause, Hypothesis

_STATEMENTS = {
    "load": "The load, shunt or generation at bus {} is far from the model's.",
    "spread": "Loads or dispatch are further from the model's than the tolerance, even at their "
    "fitted level.",
    "tap": "The ratio of transformer {} is not the model's.",
    "inaccuracy": "Sensors or impedances are less accurate than assumed.",
    "line out": "Line {} is out, though the model has it in service.",
    "line in": "Line {} is in service, though the model has it out.",
    "misfit": "Neither the grid nor one or two switched lines explain the phasors. More may have "
    "switched, or the model or the sites' places may be wrong.",
}


def state_doubt(cause: Cause, case: Network) -> Doubt:
    """Something that the state estimate had to assume of the grid."""
    kind, at = cause
    if kind == "line":
        kind = "line out" if case.closed[at] else "line in"
    place = int(case.buses[at]) if kind == "load" else None
    figures = {"place": line_name(case.lines[at]) if cause.kind in ("line", "tap") else place}
    return Doubt(kind, _STATEMENTS[kind].format(figures["place"]), "", DataWarning, figures=figures)


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """The likeliest operating point and errors of the model, which meet the network equations.

    Everything is in p.u. and by position. The angles share an arbitrary constant.
    """

    fit: Fit
    causes: tuple[Cause, ...]

    @classmethod
    def of(cls, hypothesis: Hypothesis) -> Self:
        """The state under a hypothesis, refined. A tap is too strong for a linear error."""
        state = cls(hypothesis.refit(), hypothesis.causes)
        for _ in range(1 + any(cause.kind == "tap" for cause in state.causes)):
            scenario = replace(state.fit.scenario, tapped=state._tapped)
            if state.fit.converged:
                state = cls(fit_state(scenario, None, state.fit.state), state.causes)
        return state

    @property
    def voltage(self) -> Array:
        """By bus."""
        return np.exp(split(self.fit.state)[0])

    @cached_property
    def network(self) -> Network:
        """The network with its estimated impedances, and the lines switched that must have."""
        scenario, errors = self.fit.scenario, self.fit.errors
        case, columns = self._tapped, scenario.columns
        parameters = case.parameters.copy()
        parameters[:, 2] *= 1 - errors[columns.branches[:, 2]]
        shunt = case.shunt * (1 - errors[columns.shunts])
        changed = replace(case, parameters=parameters, shunt=shunt, closed=scenario.closed)
        return with_series_errors(changed, self._impedance_slopes @ errors)

    @property
    def reactance(self) -> Array:
        """By branch."""
        return self.network.parameters[:, 1]

    @property
    def line_errors(self) -> Array:
        """By branch, how much larger its series admittance is than the case's, as a share."""
        return (self._impedance_slopes @ self.fit.errors).real

    @property
    def gains(self) -> Array:
        """The factors, (n_sites, 2), that bring each voltage and current to its true value."""
        along, across = (self._gain_slopes @ self.fit.errors).reshape(-1, 2, 2).transpose(2, 0, 1)
        return np.c_[np.exp(along[:, 0] + 1j * across[:, 0]), 1 + along[:, 1] + 1j * across[:, 1]]

    def covariance(self) -> Array:
        """That of `line_errors`, followed by ln |gain| and its angle for each site's V and I."""
        slopes = sparse.vstack([self._impedance_slopes.real, self._gain_slopes], "csr")
        return self.fit.covariance(slopes)

    @cached_property
    def generation(self) -> Array:
        """The power of each unit."""
        scenario, model = self.fit.scenario, self.fit.scenario.model
        level, errors = split(self.fit.state)[1][DISPATCH], self.fit.errors
        power = level * model.generation.real + 1j * model.generation.imag
        power += errors[scenario.columns.units] @ [1, 1j]
        currents = scenario.measured.phasors[:, 1] * self.gains[:, 1]
        for site, current in zip(scenario.snapshot.sites, currents, strict=True):
            if site.unit is not None and np.isfinite(current):
                power[site.unit] = self.voltage[site.bus] * current.conjugate()
        # At a bus without a load, the units supply whatever the network takes.
        surplus = (self._injection - self._by_bus(power)) * (model.demand == 0)
        shares = np.abs(power) * np.where(scenario.wiring.modelled, 1, 1e-6) + 1e-12
        return power + shares * surplus[model.terminals] / self._by_bus(shares)[model.terminals]

    @property
    def demand(self) -> Array:
        """The power of the load at each bus."""
        demand = self._by_bus(self.generation) - self._injection
        loose = [cause.at for cause in self.causes if cause.kind == "load"]
        has_load = (self.fit.scenario.model.demand != 0) | np.isin(np.arange(len(demand)), loose)
        return demand * has_load

    @property
    def switched(self) -> list[int]:
        """The branches that are not as the case has them."""
        return sorted(self.fit.scenario.switched)

    @property
    def spread(self) -> float:
        """The standard deviation of the case's errors in single loads, as learnt from the data."""
        return self.fit.scenario.load_error

    @property
    def is_explained(self) -> bool:
        """Whether the phasors fit this state."""
        return self.fit.is_good and Cause("reconfiguration") not in self.causes

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Where the phasors contradict the case."""
        causes = [c for c in self.causes if c.kind in ("line", "tap", "load", "inaccuracy")]
        causes += [Cause("misfit")] * (not self.is_explained)
        return tuple(state_doubt(cause, self.fit.scenario.model.network) for cause in causes)

    @property
    def _tapped(self) -> Network:
        network, errors = self.fit.scenario.network, self.fit.errors[self.fit.scenario.columns.taps]
        parameters = network.parameters.copy()
        parameters[:, 3] = np.abs(series_admittances(network)[1]) * np.exp(errors)
        return with_series_errors(replace(network, parameters=parameters), 0 * errors)

    @cached_property
    def _injection(self) -> Array:
        return self.voltage * np.conj(self.network.admittance() @ self.voltage)

    def _by_bus(self, values: Array) -> Array:
        total = np.zeros(self.fit.scenario.model.n_buses, complex)
        np.add.at(total, self.fit.scenario.model.terminals, values)
        return total

    @cached_property
    def _impedance_slopes(self) -> sparse.csr_array:
        """From all errors to the complex relative errors of the series admittances."""
        network, columns = self.fit.scenario.model.network, self.fit.scenario.columns
        slopes = -series_admittances(network)[0][:, None] * network.parameters[:, :2] * [1, 1j]
        at = np.repeat(np.arange(len(slopes)), 2), columns.branches[:, :2].ravel()
        return sparse.csr_array((slopes.ravel(), at), shape=(len(slopes), columns.size))

    @cached_property
    def _gain_slopes(self) -> sparse.csr_array:
        scenario = self.fit.scenario
        columns, wiring = scenario.columns, scenario.wiring
        sizes = np.nan_to_num(np.abs(scenario.measured.phasors[:, 1]))
        slopes = -1 / np.c_[np.ones((len(sizes), 2)), np.tile(sizes[:, None], 2) + 1e-9]
        rows = np.arange(slopes.size).reshape(-1, 4)
        clocks = np.repeat(columns.clocks[wiring.bus], 2)
        at = (
            np.r_[rows.ravel(), rows[:, 1::2].ravel()],
            np.r_[columns.sites[wiring.place].ravel(), clocks],
        )
        values = np.r_[slopes.ravel(), -np.ones(len(clocks))]
        return sparse.csr_array((values, at), shape=(slopes.size, columns.size))
