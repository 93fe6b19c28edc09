"""A terminal's Fourier coefficients, in narrow bands.

A unit's equations G(s) are smooth, so within a band they are a parabola through three nodes.
They are then evaluated at the nodes alone, however long the record.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.identify._fourier import Fourier
from skpmu.numerics._linalg import adjoint
from skpmu.numerics._unwrap import TURN

# In Hz: from the governors' response to above the fastest swing, where PMU filters begin to cut.
_LOWEST, _HIGHEST = 0.03, 3.5
# Shares of the frame rate. Unfiltered aliases have a twelfth of the signal's power at the first,
# and at the second a third, which biases M. The band goes so far only to hold the swings.
_UNALIASED, _PASSED, _FASTEST_SWING = 0.22, 0.35, 2.2
_WIDEST = 0.06  # Hz; noise spectra are taken as flat within a band
_FEWEST_BINS = 6  # fewer say too little of a band's signal-to-noise ratio
# Points in each band at which a closed loop is averaged; they resolve a damping ratio of 1 %.
OFFSETS = np.linspace(-0.8, 0.8, 5)
_NODES = np.sqrt(0.6) * np.array([-1, 0, 1])  # Gauss's
CENTRE = slice(4, 8)  # the middle node's columns in `Bands.at_nodes`


@dataclass(frozen=True, eq=False)
class Bands:
    """Adjacent bands of frequency, in rad/s."""

    edges: Array

    @classmethod
    def for_record(cls, seconds: float, dt: float) -> Self:
        swings = min(_FASTEST_SWING, _PASSED / dt)
        edges, highest = [_LOWEST], min(_HIGHEST, max(_UNALIASED / dt, swings))
        while edges[-1] < highest:
            edges.append(edges[-1] + max(min(edges[-1] / 4, _WIDEST), _FEWEST_BINS / seconds))
        return cls(TURN * np.array(edges))

    @property
    def centres(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def points(self, offsets: Array = _NODES) -> Array:
        """Values of s = jω in each band, at offsets from −1 to 1: (n_bands, n_offsets)."""
        return 1j * (self.centres[:, None] + np.diff(self.edges)[:, None] / 2 * offsets)

    def at_nodes(self, function: Callable[[Array], Array]) -> Array:
        """A function of s, (n, ..., 4), at each band's nodes side by side: (b, ..., 12)."""
        values = function(self.points().ravel())
        return np.concatenate([values[k::3] for k in range(3)], axis=-1)

    def slices(self, omega: Array) -> list[slice]:
        """The part of rising frequencies that lies in each band."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(omega, self.edges))]


@dataclass(frozen=True, eq=False)
class Samples:
    """One terminal's coefficients by band, in columns that are padded with zeros.

    They are scaled so that a product summed over the columns is its mean in the band.
    """

    bands: Bands
    count: Array  # (b,) independent observations
    values: Array  # (b, 4, m)
    weights: Array  # (b, 3, 1, m): of each node, in the parabola's value at each coefficient
    weighted: Array  # (b, 12, m): G z is this times G at the three nodes, side by side
    top: Array  # (4, 4): the density near half the frame rate, which is noise and aliases
    scale: Array  # (b, m): of each column, and zero where it is padding

    @cached_property
    def spectrum(self) -> Array:
        """The channels' spectral matrix: (b, 4, 4)."""
        return self.values @ adjoint(self.values)


def band_samples(fourier: Fourier, bands: Bands, top: Array) -> Samples:
    """The samples of the one unit in `fourier`."""
    omega, values, leakage, worth = fourier
    starts = np.searchsorted(omega, bands.edges)
    rows = starts[:-1, None] + np.arange(np.diff(starts).max())
    is_own = rows < starts[1:, None]
    rows = np.where(is_own, rows, 0)
    count = np.sum(worth[rows] * is_own, axis=1)
    scale = np.sqrt(worth[rows] * is_own / np.maximum(count, 1e-9)[:, None])[:, None]
    own, leaked = (x[rows, 0].mT * scale for x in (values, leakage))

    halves = np.diff(bands.edges)[:, None] / 2
    powers = ((omega[rows] - bands.centres[:, None]) / halves)[:, None] ** np.arange(3)[:, None]
    lagrange = np.linalg.inv(np.vander(_NODES, increasing=True)).T
    weights = (lagrange @ powers)[:, :, None]
    slopes = (lagrange[:, 1:] * [1, 2] @ powers[:, :2] / (1j * halves[:, None]))[:, :, None]
    weighted = (weights * own[:, None] - slopes * leaked[:, None]).reshape(len(count), 12, -1)
    return Samples(bands, count, own, weights, weighted, top, scale[:, 0])
