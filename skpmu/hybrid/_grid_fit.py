"""A fitted grid: its units and its network, with their uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid._system import Loop, System
from skpmu.hybrid.identify._bands import OFFSETS, Bands
from skpmu.hybrid.identify._unit_fit import UnitFit
from skpmu.hybrid.network._network_fit import NetworkFit

_LEAST_DECAY = 0.01  # 1/s, given to a pole that the data leave on either side of zero
_MOST_NUDGES = 8  # each is exact to first order only


@dataclass(frozen=True, eq=False)
class GridFit:
    """The running units on the network."""

    names: list[str]
    measured: Array  # a mask
    fits: list[UnitFit]
    network: NetworkFit
    bands: Bands

    @cached_property
    def system(self) -> System:
        return System(self.network.reduction, [fit.unit for fit in self.fits])

    @cached_property
    def loop(self) -> Loop:
        """The mean in each band."""
        return self.system.loop(self.bands.points(OFFSETS))

    def response(self, k: int) -> Array:
        """H: how a unit's channels answer the errors of its own equations, (b, 4, 2)."""
        return self.loop.to_units[:, self.system.channel_rows[k], 2 * k : 2 * k + 2]

    def variances(self, chosen: Array) -> Array:
        """E|Δλ|² and E[Δλ²] of the chosen modes, from each unit and last from the network."""
        (shape, by_port), terms = self.system.residues(chosen), self.network.terms
        by_term = (by_port @ terms.effect) * (terms.source @ shape).T
        slopes = [*self.system.sensitivities(chosen), by_term @ self.network.loading[terms.error]]
        covariances = [*(fit.covariance for fit in self.fits), self.network.covariance]
        return np.array(
            [
                np.sum(x @ own * [x.conj(), x], axis=2)
                for x, own in zip(slopes, covariances, strict=True)
            ]
        )

    def with_loop_errors(self) -> Self:
        """With what the errors of the network and of the other units do to each unit's fit.

        They reach it through the loop H, by which its turbine's noise is taken out of its channels.
        """
        loop, network, rows = self.loop, self.network, self.system.channel_rows
        slopes = [fit.unit.slopes(1j * self.bands.centres).swapaxes(0, 1) for fit in self.fits]
        slopes = [np.conj(own, order="C").reshape(len(own), -1).view(float) for own in slopes]
        fits, terms = list(self.fits), network.terms
        for k in np.flatnonzero(self.measured):
            fit, own = self.fits[k], loop.to_units[:, :, 2 * k : 2 * k + 2]
            sent = loop.to_loads[:, rows[k]] @ terms.effect
            moves = fit.moves(sent.mT[..., None] * (terms.source @ own)[:, :, None])
            moves = moves @ network.loading[terms.error]
            covariance = fit.covariance + moves @ network.covariance @ moves.T
            assert fit.pull is not None
            pull = fit.pull.swapaxes(0, 1).reshape(len(own), -1, 8)
            for j in np.delete(np.arange(len(fits)), k):
                back = loop.to_units[:, rows[k], 2 * j : 2 * j + 2]
                both_ways = np.einsum("bae,bcf->bafec", back, own[:, rows[j]]).reshape(-1, 8, 8)
                by_equations = (pull @ both_ways).swapaxes(0, 1).reshape(len(covariance), -1)
                moves = by_equations.view(float) @ slopes[j].T
                covariance += moves @ self.fits[j].covariance @ moves.T
            fits[k] = replace(fit, covariance=covariance)
        return replace(self, fits=fits)

    @property
    def is_stable(self) -> bool:
        return bool(self.system.modes.eigenvalues.real.max() <= 0)

    def stabilised(self, farthest: float) -> tuple[Self, float]:
        """The nearest stable model, and its distance in standard errors, if that is near."""
        model, distance = self, 0.0
        for _ in range(_MOST_NUDGES):
            if model.is_stable:
                return model, distance
            growth = model.system.modes.eigenvalues.real
            growing = np.flatnonzero(growth > 0)
            slopes = [x.real for x in model.system.sensitivities(growing)]
            moves = [fit.covariance @ x.T for fit, x in zip(self.fits, slopes, strict=True)]
            spread = np.hstack(slopes) @ np.vstack(moves)
            wanted = growth[growing] + _LEAST_DECAY
            weights = np.linalg.lstsq(spread, wanted)[0]
            distance += float(np.sqrt(abs(wanted @ weights) / len(growing)))
            if distance > farthest:
                return self, np.inf
            fits = [
                replace(fit, unit=fit.unit.moved(-move @ weights))
                for fit, move in zip(model.fits, moves, strict=True)
            ]
            model = replace(model, fits=fits)
        return model, distance if model.is_stable else np.inf
