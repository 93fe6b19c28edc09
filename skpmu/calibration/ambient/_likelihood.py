"""Whittle's likelihood of one operating point's spectra, its gradient and Fisher's information."""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack
from sklearn.utils import gen_batches

from skpmu._typing import Array
from skpmu.calibration.ambient._density import Density
from skpmu.numerics._whittle import inverse_densities

_BLOCK = 128  # terms at a time, which stay in the cache


def cost_of(density: Density) -> float:
    """The negative log-likelihood, but for a constant."""
    data = density.scene.bands
    triples = zip(density.bands(), data.sums, data.counts, strict=True)
    return sum(_cost(band.density, seen, count)[0] for band, seen, count in triples)


def gradients_of(density: Density) -> tuple[float, Array]:
    """The cost, and its gradient by the quantities, with a row for each band."""
    data, terms, size = density.scene.bands, density.terms(), density.scene.layout.size
    gradients, total = np.empty((len(data.counts), size)), 0.0
    blocks = list(gen_batches(len(terms.left), 4 * _BLOCK))
    for k, band in enumerate(density.bands()):
        cost, inverse = _cost(band.density, data.sums[k], data.counts[k])
        pulled = density.lefts(
            band, (data.counts[k] * inverse - inverse @ data.sums[k] @ inverse).T
        )
        vectors = density.vectors(band)
        slopes = [np.vecdot(vectors[terms.right[at]], pulled[terms.left[at]]) for at in blocks]
        parts = (terms.weights[k] * np.concatenate(slopes)[terms.terms]).real
        gradients[k] = 2 * np.bincount(terms.quantities, parts, size)
        total += cost
    return total, gradients


def information_of(density: Density, wanted: Array, precision: type) -> Array:
    """Among the quantities that ``wanted`` marks, summed in a real floating-point type.

    It is the sum over bands of tr(δSᵢ δSⱼ) for the whitened derivatives, which follows from the
    inner products of their terms' vectors. Each pair of terms is taken once.
    """
    terms, n, counts = density.terms(), wanted.sum(), density.scene.bands.counts
    kept = np.flatnonzero(wanted[terms.quantities])
    used, columns = np.unique(terms.terms[kept], return_inverse=True)
    # The vectors are numbered as they first appear, so that the first terms need the first ones.
    pairs = np.c_[terms.left[used], terms.right[used]]
    needed = np.array(list(dict.fromkeys(pairs.ravel().tolist())))
    pairs = np.argsort(needed)[np.searchsorted(np.sort(needed), pairs)]
    # The weights' real parts are the even columns of a real matrix, and the imaginary ones the odd.
    weights = np.ascontiguousarray(terms.weights[:, kept]).view(float)
    rows = (np.cumsum(wanted) - 1)[terms.quantities[kept]].repeat(2)
    doubled = (2 * columns[:, None] + [0, 1]).ravel()
    order = np.argsort(doubled, kind="stable")
    order = order[weights[:, order].any(axis=0)]
    rows, weights = rows[order], weights[:, order].astype(precision, order="C")
    starts = np.searchsorted(doubled[order], np.arange(2 * len(used) + 1))
    is_complex, kind = np.diff(starts)[1::2] > 0, np.result_type(precision, 1j)
    blocks: list[tuple] = []
    for block in gen_batches(len(used), _BLOCK):
        own, places = np.unique(pairs[block], return_inverse=True)
        stop = 2 * block.stop
        sums = sparse.csc_array((weights[0], rows, starts[: stop + 1]), (n, stop))
        blocks.append((block, own, *places.T, sums, np.flatnonzero(is_complex[: block.stop])))
    every = blocks[-1][-2]

    total, halves = np.zeros((n, n), precision), np.zeros((len(used), 2, n), precision)
    for k, band in enumerate(density.bands()):
        root = cholesky(band.density, lower=True, check_finite=False)
        whitener = lapack.ztrtri(root, lower=True)[0] * max(2 * counts[k], 0) ** 0.25
        white = (density.vectors(band)[needed] @ whitener.T).astype(kind)
        for block, own, left, right, sums, turned in blocks:
            u, v = pairs[: block.stop].T
            inner = white[: pairs[: block.stop].max() + 1] @ white[own].conj().T
            with_u, with_v = inner.take(left, axis=1), inner.take(right, axis=1)
            crossed, same = with_u.conj()[v] * with_v[u], with_v[v] * with_u.conj()[u]
            parts = np.empty((len(u), 2, len(left)), kind)
            np.add(crossed, same, out=parts[:, 0])
            parts[turned, 1] = 1j * (crossed[turned] - same[turned])
            parts[block, 0] /= 2
            parts[turned[turned >= block.start], 1] /= 2
            sums.data = weights[k, : sums.nnz]
            half = (sums @ parts.reshape(2 * len(u), -1).view(precision)).view(kind)
            halves[block, 0] = half.real.T
            if is_complex[block].any():
                halves[block, 1] = -half.imag.T
        total += every @ halves.reshape(-1, n)
    return (total + total.T).astype(float)


def _cost(model: Array, seen: Array, count: float) -> tuple[float, Array]:
    """Also the model's inverse."""
    (inverse,), (log_determinant,) = inverse_densities(model[None].copy())
    return count * log_determinant + np.vdot(seen, inverse).real, inverse
