"""What the fluctuations say of the network: of its lines, and of the loads' voltage dependence.

With the right network, the ports' imbalance r = w − N v is the loads' own noise and the sensors'.
Whatever their spectra, independent loads give r a real spectral matrix, and one that has nothing in
common with the turbines' noise. A wrong N leaves a part of v in r, which resonates with the modes
and spoils both properties. They are the moment conditions here, weighted by r's own covariance.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
from scipy import linalg

from skpmu._typing import Array
from skpmu.hybrid._system import Loop, System
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._fourier import ACTIVE, Fourier
from skpmu.hybrid.identify._noise import UnitNoise
from skpmu.hybrid.network._network_fit import NetworkFit
from skpmu.numerics._linalg import adjoint

_LOWEST = 0.6  # rad/s; below, loads recover from voltage and follow frequency, and N does neither
_GROUP_RATIO = 1.5  # of the frequencies over which r keeps one covariance, but for its level
# The exponents scatter a quarter more than this linearised information says, as it depends on them.
_TRUST = 0.6


def refine_network(
    network: NetworkFit,
    system: System,
    loop: Loop,
    fourier: Fourier,
    bands: Bands,
    noises: Mapping[int, UnitNoise],
) -> NetworkFit:
    """One step, given the noise of each measured unit by its position."""
    seen = np.array(list(noises))
    at_bins = np.stack([system.units[k].equations(1j * fourier.omega) for k in seen], axis=1)
    errors = at_bins @ fourier.values[..., None]
    projection, to_imbalance = _imbalance(system, seen)
    size, terms = len(projection), network.terms
    slices = bands.slices(fourier.omega)
    counts = np.array([fourier.worth[rows].sum() for rows in slices])
    groups = list(_groups(bands, counts, 2 * size))
    if not size or not groups:
        return network
    imbalance = fourier.values.reshape(len(fourier.omega), -1) @ to_imbalance.reshape(size, -1).T
    own = to_imbalance.transpose(1, 0, 2)
    sensor = np.stack([noise.sensor for noise in noises.values()], axis=1)
    process = np.stack([noise.process for noise in noises.values()], axis=1)
    to_turbines = loop.to_units[:, :, (2 * seen[:, None] + np.arange(2)).ravel().astype(int)]
    to_loads = loop.to_loads @ _lifting(system, projection)
    equations = np.stack([system.units[k].equations(1j * bands.centres) for k in seen], axis=1)
    expected = process @ np.linalg.inv(equations @ sensor @ adjoint(equations) + process)

    n_terms, n_sources = terms.source.shape
    information, score = np.zeros((n_terms, n_terms)), np.zeros(n_terms)
    for group in groups:
        spectra = np.array(
            [
                imbalance[slices[b]].T * fourier.worth[slices[b]] @ imbalance[slices[b]].conj()
                for b in group
            ]
        )
        powers = np.diagonal(spectra, axis1=1, axis2=2).real
        weights = counts[group] / np.mean(powers / powers.sum(axis=0), axis=1)
        total = counts[group].sum()
        floor = np.tensordot(weights * counts[group], sensor[group], 1)
        floor = np.sum(own @ floor @ own.mT, axis=0) / total
        ratios, whiten = linalg.eigh(np.tensordot(weights, spectra.real, 1) / total, floor)
        whiten = (whiten / np.sqrt(np.maximum(ratios, 1))).T
        of_loads = np.linalg.inv(whiten) * (1 - 1 / np.maximum(ratios, 1))

        moment, power, mean = np.zeros((size, n_sources)), np.zeros((n_sources,) * 2), 0
        for b, weight, spectrum in zip(group, weights, spectra, strict=True):
            rows, response = slices[b], to_loads[b] @ of_loads
            # A model with a sharper resonance than the record's would overrate its information.
            seen_power = fourier.worth[rows] @ np.abs(fourier.values[rows, :, ACTIVE]) ** 2
            predicted = np.sum(np.abs(response[system.channel_rows[seen, ACTIVE]]) ** 2, axis=1)
            excess = np.mean(predicted * counts[b] / weight / seen_power)
            response = response.imag / np.sqrt(max(excess, 1))
            moment += weight * (whiten @ spectrum.imag @ whiten.T) @ response.T
            power += counts[b] * response @ response.T
            mean = mean + counts[b] / total * response

            turbines = (expected[b] @ errors[rows]).reshape(-1, 2 * len(seen))
            cross = imbalance[rows].T * fourier.worth[rows] @ turbines.conj()
            shared = own @ sensor[b] @ adjoint(expected[b] @ equations[b])
            cross -= counts[b] * shared.transpose(1, 0, 2).reshape(size, -1)
            moment += weight * (whiten @ cross @ adjoint(to_turbines[b])).real
            driven = to_turbines[b] @ linalg.block_diag(*(expected[b] @ process[b]))
            power += weight * counts[b] * (driven @ adjoint(to_turbines[b])).real

        effect = whiten @ projection @ terms.effect
        overlap = terms.source @ mean @ effect
        # Estimating the covariance from the same data uses up some of their degrees of freedom.
        worth = _TRUST * (2 - size / total)
        score += worth * np.sum((effect.T @ moment) * terms.source, axis=1)
        information += worth * (effect.T @ effect) * (terms.source @ power @ terms.source.T)
        information -= worth * total * overlap * overlap.T
    return network.updated(information, score)


def _imbalance(system: System, seen: Array) -> tuple[Array, Array]:
    """The combinations of the ports' balances that hold only what is measured.

    Returns them, (d, 2 n_ports), and the same over each measured unit's channels, (d, m, 4).
    """
    network, pooling, rows = (
        system.reduction.jacobian,
        system.reduction.pooling,
        system.channel_rows,
    )
    balance = np.hstack([-network, pooling])
    known = np.bincount(rows[seen].ravel(), minlength=balance.shape[1])
    unknown = balance[:, known == 0]
    projection = linalg.null_space(unknown.T).T if unknown.size else np.eye(len(balance))
    # The PMUs of several units on a bus give its voltage together.
    return projection, (projection @ balance / np.maximum(known, 1))[:, rows[seen]]


def _lifting(system: System, projection: Array) -> Array:
    """The likeliest imbalance of all ports, given its measured combinations."""
    covariance = system.reduction.load_noise
    return np.linalg.solve(projection @ covariance @ projection.T, projection @ covariance).T


def _groups(bands: Bands, counts: Array, fewest: int) -> Iterator[Array]:
    """Runs of bands, each with enough observations to give the imbalance's covariance."""
    used = np.flatnonzero((bands.centres > _LOWEST) & (counts > 0))
    cuts = [len(used)]
    for start in reversed(range(len(used))):
        run = used[start : cuts[-1]]
        is_wide = bands.edges[run[-1] + 1] > _GROUP_RATIO * bands.edges[run[0]]
        if is_wide and counts[run].sum() > fewest:
            cuts.append(start)
    return (used[start:stop] for stop, start in pairwise(cuts))
