"""The sparse and low-rank short cuts, against the long way."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from skpmu import TopologyChangeDetector
from skpmu.grid import load_grid
from skpmu.grid._grid import system_of
from skpmu.observation._equations import Scenario
from skpmu.observation._fit import fit_state
from skpmu.observation._selected_inverse import Elimination, EliminationTree, blocks_of

GRID = load_grid("ieee39")


@pytest.fixture(scope="module")
def scenario(record):
    frame = record(GRID, sites=["G1", "G2", "G6", "B16", "3-4", "26-25"])
    evidence = TopologyChangeDetector(GRID)._network()
    return Scenario.of(evidence.model, evidence.read(frame))


def test_selected_inverse_of_an_indefinite_matrix():
    rng, ends = np.random.default_rng(0), system_of(GRID).network.ends
    nodes = rng.permutation(np.r_[:40, :40, rng.integers(0, 40, 15)])
    meets = np.eye(40, dtype=bool)
    meets[tuple(ends.T)] = meets[-1] = True
    matrix = rng.normal(size=(len(nodes),) * 2) * meets[np.ix_(nodes, nodes)]
    matrix += matrix.T
    factors = Elimination(sparse.csr_array(matrix), nodes, EliminationTree.of(39, ends))
    exact = np.linalg.inv(matrix)
    np.testing.assert_allclose(factors.solve(np.eye(len(nodes))), exact, atol=1e-8)
    groups = np.array([[np.argmax(nodes == node) for node in (*pair, 39)] for pair in ends])
    expected = exact[groups[:, :, None], groups[:, None, :]]
    np.testing.assert_allclose(blocks_of(factors.selected_inverse(), groups), expected, atol=1e-8)


def test_jacobian_is_the_derivative_of_the_residual(scenario):
    rng = np.random.default_rng(0)
    state = scenario.start() + rng.normal(0, 0.02, len(scenario.start()))
    step = rng.normal(0, 1e-6, len(state))
    ahead, behind = (scenario.linearise(state + sign * step).residual for sign in (1, -1))
    expected = (ahead - behind) / 2
    np.testing.assert_allclose(scenario.linearise(state).jacobian @ step, expected, atol=1e-10)


def test_low_rank_update_matches_a_refit_of_each_slight_outage(scenario):
    fit = fit_state(scenario, None, scenario.start())
    switching, _ = fit.weigh([])
    gains = switching.evidence(fit.solution.vector[:, None])[:, 0]
    slight = np.argsort(np.abs(fit.equations.flows[switching.possible, 0]))[:5]
    for branch, gain in zip(switching.possible[slight], gains[slight], strict=True):
        refit = fit_state(replace(scenario, switched=frozenset({branch})), None, fit.state)
        exact = refit.solution.evidence + switching.odds[branch] - fit.solution.evidence
        assert gain == pytest.approx(exact, abs=0.3, rel=0.05)
