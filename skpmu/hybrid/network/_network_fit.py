"""The network's errors, as parameters in standard deviations of what the state estimate leaves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse

from skpmu._typing import Array
from skpmu.grid._flows import with_series_errors
from skpmu.hybrid._terminals import Terminals
from skpmu.hybrid.network._reduction import Reduction, Terms, as_pairs

# α + jβ of the loads together lies between constant power and constant impedance; β follows α
# within a further error, and each load has its own about them.
_EXPONENT, _ALL_EXPONENTS, _OWN_EXPONENT = 1.2 + 1.5j, 0.8 + 0.5j, 0.2 + 0.4j
_UNLIKELY = 20.0  # χ², beyond twice its expectation
_MOST_ERRORS = 600  # of a larger grid, those that the ports feel least are held


@dataclass(frozen=True, eq=False)
class NetworkFit:
    """A reduction, and how well it is known."""

    start: Reduction  # with all parameters zero
    loading: sparse.csr_array  # from the parameters to the errors that `Reduction.changed` takes
    parameters: Array
    covariance: Array

    @classmethod
    def of(cls, start: Reduction, loading: sparse.csr_array) -> Self:
        return cls(start, loading, np.zeros(loading.shape[1]), np.eye(loading.shape[1]))

    @cached_property
    def reduction(self) -> Reduction:
        return self.start.changed(self.loading @ self.parameters)

    @cached_property
    def terms(self) -> Terms:
        """Those of the errors that are not held."""
        effect, source, error = self.reduction.terms
        is_free = np.diff(self.loading.indptr)[error] > 0
        return Terms(effect[:, is_free], source[is_free], error[is_free])

    def updated(self, information: Array, score: Array) -> Self:
        """After a step of Fisher's scoring, with both given for the `terms`."""
        loading = self.loading[self.terms.error].toarray()
        information = loading.T @ information @ loading
        covariance = np.linalg.inv(information + np.eye(len(information)))
        step = -covariance @ (score @ loading + self.parameters)
        # The information changes with the modes' damping, so a long step overshoots.
        parameters = self.parameters + step / max(np.abs(step).max(), 1)
        return replace(self, parameters=parameters, covariance=covariance)

    def distance(self, other: Self) -> float:
        """The largest change of any parameter, in standard errors."""
        change = np.abs(self.parameters - other.parameters)
        return float(np.max(change / np.sqrt(np.diag(self.covariance))))

    @property
    def is_contradicted(self) -> bool:
        """Whether the fluctuations have moved the parameters further than their prior allows."""
        determined = np.sum(1 - np.diag(self.covariance))
        return bool(self.parameters @ self.parameters > 2 * determined + _UNLIKELY)

    def load_exponents(self) -> Array:
        """α and β of the loads together (rows), with their standard errors."""
        at = self.reduction
        sizes = np.abs([at.demand.real, at.demand.imag]) + 1e-12
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        rows = self.loading[len(at.network.lines) :][: sizes.size]
        slopes = np.array([shares[k] @ rows[k::2] for k in (0, 1)])
        values = np.sum(shares * [at.exponents.real, at.exponents.imag], axis=1)
        return np.c_[values, np.sqrt(np.diag(slopes @ self.covariance @ slopes.T))]

    def gain_errors(self) -> Array:
        """The standard error of the size of each unit's gain."""
        slopes = self.loading[-2 * len(self.start.terminals) :: 2].toarray()
        return np.sqrt(np.sum(slopes @ self.covariance * slopes, axis=1))


def network_prior(terminals: Terminals, buses: Array, measured: Array) -> NetworkFit:
    """From the static state, for running units at `buses`, of which a mask is measured."""
    state, n_units = terminals.state, len(buses)
    assert state is not None
    n_lines, n_buses = len(state.network.lines), len(state.voltage)
    voltages, currents = np.transpose([[pmu.voltage_site, pmu.site] for pmu in terminals.pmus])
    gains = np.ones(n_units, complex)
    gains[measured] = state.gains[voltages, 0] * state.gains[currents, 1].conj()
    exponents = np.full(n_buses, _EXPONENT)
    # A unit that is seen through its transformer is learnt with that transformer's error.
    is_exact = np.isin(np.arange(n_lines), [k for pmu in terminals.pmus for k in pmu.branches])
    network = with_series_errors(state.network, is_exact * (1 / (1 + state.line_errors) - 1))
    start = Reduction(network, buses, state.voltage, state.demand, exponents, gains)

    # From the state estimate's errors to ours.
    static = state.covariance()
    n_errors = n_lines + 2 * n_buses + 2 * n_units
    picking = sparse.lil_array((n_errors, len(static)))
    lines = np.flatnonzero(~is_exact)
    picking[lines, lines] = 1
    rows = n_lines + 2 * n_buses + 2 * np.flatnonzero(measured)
    for part, sign in enumerate((1, -1)):
        picking[rows + part, n_lines + 4 * voltages + part] = 1
        picking[rows + part, n_lines + 4 * currents + 2 + part] = sign
    known = picking.tocsr()
    own = np.zeros(n_errors)
    own[n_lines : -2 * n_units] = as_pairs(_OWN_EXPONENT * (state.demand != 0))

    effect, source, error = start.terms
    sizes = np.linalg.norm(effect, axis=0) * np.linalg.norm(source, axis=1)
    influence = np.bincount(error, sizes, n_errors) * (np.sqrt(known**2 @ np.diag(static)) + own)
    influence[-2 * n_units :] = np.inf
    is_free = (influence > 0) & (influence >= np.sort(influence)[-_MOST_ERRORS:][0])
    free = np.flatnonzero(is_free & (np.diff(known.indptr) > 0))
    variances, directions = linalg.eigh(known[free] @ static @ known[free].T)
    each = sparse.eye_array(n_errors, format="csc")
    common = np.zeros((n_errors, 2))
    common[n_lines : -2 * n_units, 0] = _ALL_EXPONENTS.real
    common[n_lines + 1 : -2 * n_units : 2, 1] = _ALL_EXPONENTS.imag
    parts = [
        each[:, free] @ sparse.csr_array(directions * np.sqrt(np.maximum(variances, 0))),
        sparse.diags_array(own, format="csc")[:, np.flatnonzero(is_free * own)],
        sparse.csr_array(common),
    ]
    return NetworkFit.of(start, sparse.hstack(parts, "csr"))
