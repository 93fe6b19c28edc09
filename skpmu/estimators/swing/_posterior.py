"""The normal approximation to the posterior of K and Γ: solving with it, and drawing from it."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skpmu._progress import with_progress
from skpmu._typing import Array
from skpmu.estimators.swing._coordinates import Coordinates
from skpmu.estimators.swing._information import EquationInformation
from skpmu.estimators.swing._likelihood import Evaluation
from skpmu.estimators.swing._prior import CouplingPrior, refitted_prior

_DAMPING_SD = 100.0  # 1/s, far above any machine's D/M
_DIRECT = 400  # unknowns up to which factorising is quicker than iterating
_TRIAL_STEPS, _MOST_STEPS = 6, 400  # of conjugate gradients
_UNSOLVED = 0.04  # squared standard errors that a solution may be off by, for each machine
Operator = Callable[[Array], Array]


class EquationPrior(NamedTuple):
    """A normal prior on the equation's unknowns.

    Its wide part matters only for what the data leave open, which then shows as a large error.
    """

    coordinates: Coordinates
    centre: Array
    precision: Array  # of the wide part, for each unknown
    rows: Array  # the precision of K_ij is roughly rows_i columns_j
    columns: Array
    couplings: CouplingPrior | None = None

    @classmethod
    def wide(cls, start: Evaluation) -> "EquationPrior":
        point, maps = start.point, start.coordinates
        # A whole row of K may be off by the square of the fastest mode, near half the band.
        stiffness = (
            len(point.free) / max(start.spectra.omega[-1] ** 2 / 4, np.abs(point.free).max()) ** 2
        )
        precision = np.repeat([_DAMPING_SD**-2, stiffness], [point.damping.size, point.free.size])
        n, width = point.free.shape
        columns = np.ones(width if maps.from_machines is None else n)
        return cls(maps, start.vector[point.equation], precision, np.full(n, stiffness), columns)

    def gradient(self, vector: Array) -> Array:
        """Of the negative log prior."""
        return self.precision * (vector - self.centre) + self._of_couplings("force", vector)

    def product(self, vectors: Array) -> Array:
        """Its curvature times each of a stack of vectors."""
        return self.precision * vectors + self._of_couplings("product", vectors)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Normal vectors whose covariance is that curvature."""
        draws = np.sqrt(self.precision) * rng.standard_normal((count, len(self.centre)))
        if self.couplings is not None:
            draws += self._pulled_back(self.couplings.draw(count, rng))
        return draws

    @property
    def to_entries(self) -> Array:
        """F times this is the matrix whose entries `rows` and `columns` speak of."""
        from_machines = self.coordinates.from_machines
        return np.eye(len(self.columns)) if from_machines is None else from_machines

    def stiffness(self, vectors: Array) -> Array:
        """J/M over the machines."""
        free = vectors[..., self.coordinates.pattern.left.shape[1] :]
        return free.reshape(*free.shape[:-1], len(self.rows), -1) @ self.to_entries

    def _of_couplings(self, method: str, vectors: Array) -> Array | float:
        if self.couplings is None:
            return 0.0
        return self._pulled_back(getattr(self.couplings, method)(self.stiffness(vectors)))

    def _pulled_back(self, forces: Array) -> Array:
        free = (forces @ self.to_entries.T).reshape(*forces.shape[:-2], -1)
        damping = np.zeros((*free.shape[:-1], len(self.centre) - free.shape[-1]))
        return np.concatenate([damping, free], axis=-1)


class Curvature:
    """The information plus the prior's curvature.

    Conjugate gradients invert it, with the quicker of two preconditioners. One takes both terms
    as Kronecker products, which two generalised eigendecompositions make diagonal; it suits loads
    that many machines share. The other keeps the prior whole, and takes the pairs to be apart.
    """

    def __init__(self, information: EquationInformation, prior: EquationPrior) -> None:
        self.information, self.prior = information, prior
        self.is_direct = len(prior.centre) <= _DIRECT
        self._preconditioners = [Curvature._kronecker_solve]
        if prior.couplings is not None and len(prior.to_entries) < len(prior.rows):
            self._preconditioners.append(Curvature._pairwise_solve)

    def product(self, vectors: Array) -> Array:
        return self.information.product(vectors) + self.prior.product(vectors)

    def solve(self, vector: Array, slack: float = 0.0) -> Array:
        """The inverse times a vector; the squared error may be `slack` of the answer's."""
        if self.is_direct:
            return linalg.cho_solve((self._factor, True), vector, check_finite=False)
        searches = {
            solve: _conjugate_gradients(self.product, partial(solve, self), vector)
            for solve in self._preconditioners
        }
        steps = {solve: list(islice(search, _TRIAL_STEPS)) for solve, search in searches.items()}
        best = max(steps, key=lambda solve: steps[solve][-1][0])
        self._preconditioners = [best]
        gains, solution = [gain for gain, _ in steps[best]], steps[best][-1][1]
        # What is left to gain is about what the last third of the steps gained.
        tolerance = _UNSOLVED * len(self.prior.rows)
        while gains[-1] - gains[2 * len(gains) // 3] > tolerance + slack * gains[-1]:
            gain, solution = next(searches[best])
            gains.append(gain)
            if len(gains) == _MOST_STEPS:
                break
        return solution

    def deviations(self, n_draws: int) -> Array:
        """Vectors whose outer products sum to the posterior's covariance, or estimate it.

        The estimate solves for randomly perturbed data and priors (G. Papandreou and A. Yuille,
        "Gaussian sampling by local perturbations", NeurIPS 2010).
        """
        size, rng = len(self.prior.centre), np.random.default_rng(0)
        if self.is_direct:
            return linalg.solve_triangular(self._factor, np.eye(size), lower=True)
        turns = with_progress(range(n_draws), n_draws, "Standard errors", None)
        draws = (self.information.draw(1, rng) + self.prior.draw(1, rng) for _ in turns)
        return np.array([self.solve(draw[0]) for draw in draws]) / np.sqrt(n_draws)

    def cavity_variances(self) -> Array:
        """Roughly the variance of each entry of J/M, given the prior on all the others."""
        rows, columns, gains = self._eigenbasis
        variances = rows**2 @ gains @ (columns.T @ self.prior.to_entries) ** 2
        taken = variances * np.outer(self.prior.rows, self.prior.columns)
        return variances / (1 - taken).clip(1e-6)

    @cached_property
    def _factor(self) -> Array:
        return np.linalg.cholesky(self.product(np.eye(len(self.prior.centre))))

    @cached_property
    def _eigenbasis(self) -> tuple[Array, Array, Array]:
        of_rows, of_columns = self.information.kronecker_factors()
        prior, to_entries = self.prior, self.prior.to_entries
        by_row, rows = linalg.eigh(of_rows, np.diag(prior.rows), check_finite=False)
        metric = (to_entries * prior.columns) @ to_entries.T
        by_column, columns = linalg.eigh(of_columns, metric, check_finite=False)
        return rows, columns, 1 / (1 + np.outer(by_row.clip(0), by_column.clip(0)))

    @cached_property
    def _damping_covariance(self) -> Array:
        information = self.information.of_damping
        return np.linalg.inv(information + _DAMPING_SD**-2 * np.eye(len(information)))

    def _kronecker_solve(self, vector: Array) -> Array:
        (damping, free), (rows, columns, gains) = self.information.split(vector), self._eigenbasis
        free = rows @ (gains * (rows.T @ free @ columns)) @ columns.T
        return np.concatenate([self._damping_covariance @ damping, free.ravel()])

    @cached_property
    def _pairwise(self) -> tuple[Array, Callable[[Array], Array]]:
        to_entries = self.prior.to_entries
        from_entries = np.linalg.solve(to_entries @ to_entries.T, to_entries).T
        assert self.prior.couplings is not None
        return from_entries, self.prior.couplings.pairwise_solver()

    def _pairwise_solve(self, vector: Array) -> Array:
        (damping, free), (from_entries, solve) = self.information.split(vector), self._pairwise
        force = free @ from_entries.T
        change = solve(force - force.diagonal()[:, None])
        free = (change - np.diag(change.sum(axis=1))) @ from_entries
        return np.concatenate([self._damping_covariance @ damping, free.ravel()])


def _conjugate_gradients(
    product: Operator, precondition: Operator, target: Array
) -> Iterator[tuple[float, Array]]:
    """Ever better solutions, each with its squared length in the operator's norm."""
    solution, direction = np.zeros((2, len(target)))
    residual, size, gain = target, 1.0, 0.0
    while True:
        scaled = precondition(residual)
        size, last = residual @ scaled, size
        direction = scaled + size / last * direction
        change = product(direction)
        length = size / (direction @ change)
        solution, residual = solution + length * direction, residual - length * change
        gain += length * size
        yield gain, solution


def learn_prior(curvature: Curvature, at: Evaluation, sweeps: int) -> tuple[Curvature, Array]:
    """Fit the couplings' prior to the likelihood's expansion about `at`; also the new mode."""
    information, prior = curvature.information, curvature.prior
    start, slope = at.vector[at.point.equation], at.gradient[at.point.equation]
    mode = start
    for _ in with_progress(range(sweeps), sweeps, "Prior on the couplings", None):
        variances = curvature.cavity_variances()
        couplings = refitted_prior(
            prior.couplings, prior.stiffness(mode), variances, prior.coordinates.inertia
        )
        rows, columns = _matched(prior, couplings.entry_precisions(variances), variances)
        prior = prior._replace(couplings=couplings, rows=rows, columns=columns)
        curvature = Curvature(information, prior)
        gradient = slope + information.product(mode - start) + prior.gradient(mode)
        mode = mode - curvature.solve(gradient, slack=0.01)
    return curvature, mode


def _matched(prior: EquationPrior, precisions: Array, variances: Array) -> tuple[Array, Array]:
    """Factors whose product shrinks each row and column as much as `precisions` do, on average."""

    def odds(precisions: Array, axis: int) -> Array:
        left = 1 / (1 + precisions * variances)
        return (1 - left).sum(axis) / left.sum(axis)

    rows, columns, precisions = prior.rows, prior.columns, precisions + prior.precision[-1]
    rows = rows * odds(precisions, 1) / odds(np.outer(rows, columns), 1)
    return rows, columns * odds(precisions, 0) / odds(np.outer(rows, columns), 0)
