"""Whittle's likelihood of one operating point's spectra, its gradient and Fisher's information."""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from sklearn.utils import gen_batches

from skpmu._typing import Array
from skpmu.calibration.ambient._density import Density

_BLOCK = 32  # columns at a time, which stay in the cache


def cost_of(density: Density) -> float:
    """The negative log-likelihood, but for a constant."""
    scene = density.scene
    bands = zip(density.bands(), scene.densities, scene.spectra.counts, strict=True)
    return sum(count * _cost(model, seen)[0] for (model, _), seen, count in bands)


def gradients_of(density: Density) -> tuple[float, Array]:
    """The cost, and its gradient by the quantities, with a row for each band."""
    scene, terms = density.scene, density.terms()
    counts, size = scene.spectra.counts, scene.layout.size
    lefts, left = np.unique(terms.left, return_inverse=True)
    gradients, total = np.empty((len(counts), size)), 0.0
    for band, (model, vectors) in enumerate(density.bands()):
        cost, inverse, ratio = _cost(model, scene.densities[band])
        pulled = vectors[lefts] @ (inverse - ratio @ inverse).T
        slopes = np.vecdot(vectors[terms.right], pulled[left])
        parts = (terms.weights[band] * slopes[terms.terms]).real
        gradients[band] = 2 * counts[band] * np.bincount(terms.quantities, parts, size)
        total += counts[band] * cost
    return total, gradients


def information_of(density: Density, wanted: Array) -> Array:
    """Among the quantities that ``wanted`` marks.

    It is the sum over bands of tr(δSᵢ δSⱼ) for the whitened derivatives, which follows from the
    inner products of their terms' vectors.
    """
    terms, n, counts = density.terms(), wanted.sum(), density.scene.spectra.counts
    kept = np.flatnonzero(wanted[terms.quantities])
    used, columns = np.unique(terms.terms[kept], return_inverse=True)
    rows = (np.cumsum(wanted) - 1)[terms.quantities[kept]]
    order = np.lexsort((columns, rows))
    weights, starts = terms.weights[:, kept[order]], np.searchsorted(rows[order], np.arange(n + 1))
    sums = sparse.csr_array((weights[0], columns[order], starts), (n, len(used)))
    (lefts, left), (rights, right) = (
        np.unique(side[used], return_inverse=True) for side in (terms.left, terms.right)
    )
    total, half = np.zeros((n, n)), np.empty((len(used), n), complex)
    for band, (model, vectors) in enumerate(density.bands()):
        whitener = _whitener(model)
        u, v = vectors[lefts] @ whitener.T, vectors[rights] @ whitener.T
        vu, vv, uu = v.conj() @ u.T, v @ v.conj().T, u.conj() @ u.T
        sums.data = weights[band]
        conjugates = sums.conj()
        for block in gen_batches(len(used), _BLOCK):
            crossed = _entries(vu, right, left[block]) * _entries(vu.T, left, right[block])
            same = _entries(vv, right, right[block]) * _entries(uu, left, left[block])
            half[block] = (sums @ crossed + conjugates @ same).T
        for block in gen_batches(n, _BLOCK):
            total[block] += 2 * counts[band] * (sums @ half[:, block]).real.T
    return total


def _entries(matrix: Array, rows: Array, columns: Array) -> Array:
    return np.ascontiguousarray(matrix[:, columns]).take(rows, axis=0)


def _whitener(model: Array) -> Array:
    root = cholesky(model, lower=True, check_finite=False)
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)


def _cost(model: Array, seen: Array) -> tuple[float, Array, Array]:
    """Also the model's inverse, and that times what was seen."""
    whitener = _whitener(model)
    inverse = whitener.conj().T @ whitener
    ratio = inverse @ seen
    return ratio.trace().real - 2 * np.log(whitener.diagonal().real).sum(), inverse, ratio
