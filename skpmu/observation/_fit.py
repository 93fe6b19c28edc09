"""The state that best meets a scenario's equations, and what one more change would gain.

This is state estimation with pseudo-measurements. A line is weighed by the compensation theorem:
its outage is the intact network with the line's own flows injected at its ends, which changes the
augmented matrix by rank eight. One factorisation thus serves every line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from skpmu._typing import Array
from skpmu.numerics._draws import normal_draws
from skpmu.observation._equations import LEVELS, Equations, Scenario, pairs
from skpmu.observation._least_squares import (
    Entries,
    Solution,
    added_variance_evidence,
)
from skpmu.observation._selected_inverse import Elimination, blocks_of

_MOST_STEPS = 15
_LONGEST_STEP = 0.6  # rad across a branch, or in log magnitude
_CONVERGED = 1e-3  # likewise; what such a step leaves is its square
_SETTLING, _WANDERING = 8, 0.02  # after so many steps, one this short only circles the best state
_POOR_FIT = -np.log(1e-3)
_NONLINEARITY = 0.1  # share of a line's flow

Group = tuple[Array, Array]  # columns of errors and their standard deviations, (n_groups, width)


@dataclass(frozen=True, eq=False)
class Reference:
    """Another snapshot, whose systematic errors are partly the same. Variances are by family."""

    equations: Equations
    family: Array  # of each error
    shared: Array
    own: Array  # of the snapshot that is judged
    reference_own: Array

    @cached_property
    def alone(self) -> Solution:
        part, family = self.equations, self.family
        sd = np.sqrt(part.systematic**2 * (self.shared + self.reference_own)[family] + part.noise)
        return Solution(part.residual, part.jacobian, part.directions @ sparse.diags_array(sd))

    def errors(self, equations: Equations) -> sparse.csr_array:
        """D of both snapshots, on the shared errors and then on each one's own."""
        sides = (equations, self.own), (self.equations, self.reference_own)
        D, first_row, family = Entries(), 0, self.family
        for side, (part, own) in enumerate(sides, 1):
            entries = part.directions.tocoo()
            shared = part.systematic * np.sqrt(self.shared)[family]
            for block, sd in (
                (0, shared),
                (side, np.sqrt(part.systematic**2 * own[family] + part.noise)),
            ):
                columns = entries.col + block * len(family)
                D.add_real(entries.row + first_row, columns, entries.data * sd[entries.col])
            first_row += entries.shape[0]
        return D.matrix((first_row, 3 * len(family)))


@dataclass(frozen=True, eq=False)
class Fit:
    """A scenario linearised at its best state or, if none was found, at the start."""

    scenario: Scenario
    reference: Reference | None
    equations: Equations
    solution: Solution
    converged: bool

    @property
    def state(self) -> Array:
        return self.equations.state + self.solution.step[: len(self.equations.state)]

    @property
    def is_good(self) -> bool:
        return self.converged and self.solution.misfit() < _POOR_FIT

    @cached_property
    def errors(self) -> Array:
        """The likeliest value of each ε, for a fit without a reference."""
        return self._sd * (self.solution.errors.T @ self.solution.vector[: self.solution.n_rows])

    def covariance(self, slopes: sparse.csr_array) -> Array:
        """That of `slopes` times the `errors`."""
        solution, scaled = self.solution, slopes @ sparse.diags_array(self._sd)
        effects = (solution.errors @ scaled.T).toarray()
        padded = np.pad(effects, [(0, solution.size - solution.n_rows), (0, 0)])
        explained = effects.T @ splu(solution.matrix).solve(padded)[: solution.n_rows]
        return (scaled @ scaled.T).toarray() - (explained + explained.T) / 2

    @property
    def _sd(self) -> Array:
        return np.sqrt(self.equations.systematic**2 + self.equations.noise)

    def weigh(self, groups: list[Group]) -> tuple["Switching", list[Array]]:
        """The evidence for switching each branch, and for each group of further errors."""
        solution, scenario, D = self.solution, self.scenario, self.equations.directions
        sides = [self.equations, *([self.reference.equations] if self.reference else [])]
        n_buses = scenario.model.n_buses
        states = np.r_[np.repeat(np.arange(n_buses), 2), [n_buses] * len(LEVELS)]
        nodes = np.concatenate([side.buses for side in sides] + [states] * len(sides))
        factors = Elimination(solution.matrix, nodes, scenario.model.tree)
        inverse, rows = factors.selected_inverse(), slice(D.shape[0])
        ends = np.c_[pairs(scenario.wiring.end_rows), solution.n_rows + scenario.branch_states]
        gains = []
        for columns, sd in groups:
            scaled = D[:, columns.ravel()] @ sparse.diags_array(sd.ravel())
            within = np.arange(sd.size).reshape(sd.shape)
            information = blocks_of(scaled.T @ inverse[rows, rows] @ scaled, within)
            scores = scaled.T @ solution.vector[rows]
            gains.append(added_variance_evidence(scores[within], information))
        return Switching(self, factors, ends, blocks_of(inverse, ends)), gains


@dataclass(frozen=True, eq=False)
class Switching:
    """The log Bayes factor of switching each branch, as a quadratic in the solution."""

    fit: Fit
    factors: Elimination
    ends: Array  # (n_branches, 8): a branch's equations and states in the augmented matrix
    inverse: Array  # (n_branches, 8, 8): the inverse there

    @cached_property
    def flows(self) -> tuple[Array, Array]:
        """The injections that stand for the switching, (n_branches, 4), and their gradients."""
        equations = self.fit.equations
        sign = np.where(self.fit.scenario.closed, 1.0, -1.0)[:, None]
        gradients = np.stack([equations.flow_gradients.real, equations.flow_gradients.imag], 2)
        return sign * equations.flows.view(float), sign[..., None] * gradients.reshape(-1, 4, 4)

    @cached_property
    def odds(self) -> Array:
        scenario = self.fit.scenario
        return scenario.model.switching_odds(scenario.switched, scenario.transient is not None)

    @cached_property
    def possible(self) -> Array:
        """The branches that can switch without islanding the grid."""
        return np.flatnonzero(np.isfinite(self.odds))

    def solve(self, residuals: Array) -> Array:
        """The solution for each column of residuals."""
        return self.factors.solve(
            np.pad(residuals, [(0, self.fit.solution.size - len(residuals)), (0, 0)])
        )

    def draws(self, count: int) -> Array:
        """Solutions for records that obey the equations, the same at every call."""
        errors = self.fit.solution.errors
        used = errors[:, np.unique(errors.indices[errors.data != 0])]
        return self.solve(used @ normal_draws(used.shape[1], count, np.float32))

    def evidence(self, scores: Array, steps: Array | None = None) -> Array:
        """(n_possible, n_records), from solutions (size, n_records) whose λ are in `scores`.

        Their states are those in `steps`, and by default the fitted one.
        """
        return self._value(self._quadratic, self._arguments(scores, steps))

    def lenient_evidence(self) -> Array:
        """That of the fitted record, were the flows off by what a linearisation may miss."""
        arguments = self._arguments(self.fit.solution.vector[:, None])
        injections = self._quadratic[0][:, :4] @ arguments
        sizes = np.maximum(*(np.sum(x**2, axis=(1, 2)) for x in (injections, arguments[:, 4:])))
        return self._value(self._form(_NONLINEARITY**2 * sizes), arguments)[:, 0]

    def injections(self) -> Array:
        """What each switching amounts to if the record only holds the angle: (n_possible, 4)."""
        flows, F = (part[self.possible] for part in self.flows)
        A = np.eye(4) - F @ self.inverse[self.possible, 4:, :4]
        return np.linalg.solve(A, flows[..., None])[..., 0]

    @cached_property
    def _quadratic(self) -> tuple[Array, Array]:
        return self._form(np.zeros(len(self.possible)))

    def _form(self, variances: Array) -> tuple[Array, Array]:
        inverse, F = self.inverse[self.possible], self.flows[1][self.possible]
        # The injection u moves the state, and the state the flow: A u = flow, up to its error.
        A = np.eye(4) - F @ inverse[:, 4:, :4]
        error = variances[:, None, None] * np.eye(4) - F @ inverse[:, 4:, 4:] @ F.mT
        saddle = np.block([[inverse[:, :4, :4], A.mT], [A, -error]])
        return np.linalg.inv(saddle), self.odds[self.possible] - np.linalg.slogdet(saddle)[1] / 2

    def _arguments(self, scores: Array, steps: Array | None = None) -> Array:
        steps = self.fit.solution.vector[:, None] if steps is None else steps
        ends = self.ends[self.possible]
        flows, F = (part[self.possible] for part in self.flows)
        scores, flows = scores[ends[:, :4]], flows[..., None] - F @ steps[ends[:, 4:]]
        return np.concatenate([scores, np.broadcast_to(flows, scores.shape)], axis=1)

    @staticmethod
    def _value(quadratic: tuple[Array, Array], arguments: Array) -> Array:
        form, constant = quadratic
        return np.einsum("kir,kir->kr", arguments, form @ arguments) / 2 + constant[:, None]


def fit_state(scenario: Scenario, reference: Reference | None, start: Array) -> Fit:
    """Gauss-Newton, with the errors' covariance renewed at each step."""
    first = fit = linear_fit(scenario, reference, start)
    ends = scenario.model.network.ends
    for count in range(_MOST_STEPS):
        step = fit.state - fit.equations.state
        magnitudes, angles = step[: -len(LEVELS)].reshape(-1, 2).T
        length = max(np.abs(magnitudes).max(), np.abs(np.diff(angles[ends])).max())
        # After a jump the errors grow with the state's change, so a poor hypothesis never settles.
        wanders = scenario.transient is not None and count >= _SETTLING and length < _WANDERING
        if length < _CONVERGED or wanders:
            return fit
        try:
            state = fit.equations.state + step * min(_LONGEST_STEP / length, 1)
            with np.errstate(all="raise", under="ignore"):
                fit = linear_fit(scenario, reference, state)
        except (RuntimeError, FloatingPointError):  # the voltages have collapsed
            break
    return Fit(scenario, reference, first.equations, first.solution, converged=False)


def linear_fit(scenario: Scenario, reference: Reference | None, state: Array) -> Fit:
    """One step from `state`."""
    equations = scenario.linearise(state)
    if reference is None:
        D, sd = equations.directions, np.sqrt(equations.systematic**2 + equations.noise)
        errors = sparse.csr_array((D.data * sd[D.indices], D.indices, D.indptr), D.shape)
        solution = Solution(equations.residual, equations.jacobian, errors)
        return Fit(scenario, None, equations, solution, converged=True)

    other, H = reference.equations, Entries()
    n_rows, n_states = equations.jacobian.shape
    for part, first_row, first_state in ((equations, 0, 0), (other, n_rows, n_states)):
        entries = part.jacobian.tocoo()
        H.add_real(entries.row + first_row, entries.col + first_state, entries.data)
    if scenario.transient is not None:
        # A machine responds to the change of its voltage, so also to the state before.
        machines, _, gradients = scenario.responses(state)
        buses = scenario.model.terminals[machines]
        H.add(buses[:, None], n_states + pairs(buses), gradients)
    residual = np.r_[equations.residual, other.residual]
    jacobian = H.matrix((len(residual), 2 * n_states))
    solution = Solution(residual, jacobian, reference.errors(equations), reference.alone)
    return Fit(scenario, reference, equations, solution, converged=True)
