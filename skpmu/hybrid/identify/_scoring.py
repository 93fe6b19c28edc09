"""A step of Fisher's scoring for one unit, in closed loop and with every channel noisy.

The errors of the unit's two equations, e = G z, come from the sensors and from the noise of its
own turbine and field. Both also reach the channels z: the first directly, the second through the
grid's response H. With C the covariance of e, and K that of z with e,

    z − K C⁻¹ e

is free of both, and is the instrumental variable for ∂G z. With the fit of C to the errors'
spectrum, this is the score of Whittle's likelihood with the loads' spectrum left free. On errors in
variables see Pintelon and Schoukens, "System Identification: A Frequency Domain Approach", 2012.

The field's equation is nearly free of noise, so the least misfit of its lags would bend the q axis,
and with it M. Its part of the likelihood, with its own parameters' prior, is therefore raised to a
small power. That leaves its own estimate as it is, and the errors come from a sandwich.
"""

import numpy as np

from skpmu._typing import Array
from skpmu.hybrid.identify._bands import CENTRE, Samples
from skpmu.hybrid.identify._noise import UnitNoise, whittle_cost
from skpmu.hybrid.units._unit import LinearUnit
from skpmu.numerics._linalg import adjoint

_WALL = 4.0  # how much more steeply a prior falls beyond a physical bound
_MOST_OBSERVATIONS = 30  # of a band, in the misfit; more would show that no noise model is exact
_SLIGHT = 0.03
_DAMPINGS = np.r_[0, np.logspace(0, 7, 11)]  # Levenberg's, in units of the prior's precision
_FIELD_POWER = 0.05
_POWERS = np.array([[_FIELD_POWER, _FIELD_POWER], [_FIELD_POWER, 1]])  # of products of two errors


class Scoring:
    """The estimating equations about one unit, with the noise and the loop H held.

    They take the form of least squares. Each band gives two rows of 14 complex residuals: twelve
    products of the errors with the instruments, and two of the errors' excess over C.
    """

    def __init__(self, unit: LinearUnit, samples: Samples, noise: UnitNoise, loop: Array) -> None:
        self.unit, self.samples, self.noise = unit, samples, noise
        self.at_nodes, count = samples.bands.at_nodes(unit.equations), samples.count
        centre = self.at_nodes[..., CENTRE]
        # The swing equation's error stays by itself, and the field's is taken given it.
        root = np.linalg.cholesky(noise.of_errors(centre)[:, ::-1, ::-1])[:, ::-1, ::-1]
        self.whiten = whiten = np.linalg.inv(root)
        # From here on the errors are whitened, so that K C⁻¹ is just K.
        errors = whiten @ self.at_nodes @ samples.weighted
        by_loop = loop @ noise.process @ adjoint(whiten)
        coupling = by_loop + noise.sensor @ adjoint(whiten @ centre)
        self.in_channels = noise.sensor + loop @ noise.process @ adjoint(loop)
        unwanted = self.in_channels - coupling @ adjoint(coupling)
        removed = samples.values - _denoised(samples.values - coupling @ errors, unwanted)
        removed = (samples.weights * removed[:, None]).reshape(samples.weighted.shape)

        # A forced oscillation in the unit itself spoils its band, and must not spoil the rest.
        excess = errors @ adjoint(errors) - np.eye(2)
        level = 1 + np.trace(excess, axis1=1, axis2=2).real / 2
        usual = max(np.median(level[count > 0]), 1) * (1 + 4 / np.sqrt(count + 1e-9))
        self.worth = count / np.maximum(level / usual, 1)
        self.misfit = _misfit(excess, whiten @ centre, samples)

        # A rotation leaves as many columns as there are rows, whatever the record's length.
        stacked = np.concatenate([samples.weighted - removed, errors], axis=1)
        triangle = np.asarray(np.linalg.qr(adjoint(stacked), mode="r"))
        factor = np.sqrt(2) * adjoint(triangle)[..., :12]
        self.inputs: Array = np.pad(factor[:, :12], ((0, 0), (0, 0), (0, 2)))
        self.inputs[:, CENTRE, -2:] = by_loop
        self.powers = np.c_[np.tile(_POWERS[:, 1:], factor.shape[2]), _POWERS]
        self.residual = self._rows(np.concatenate([factor[:, 12:], excess], axis=2))
        # The linear term that gives `cost` the gradient of these equations.
        reach = self.in_channels @ adjoint(whiten @ centre)
        gap, closed = -removed @ adjoint(errors) * _POWERS[1], whiten @ centre @ reach
        inverse = _FIELD_POWER * np.linalg.inv(closed)
        inverse[:, 1, 1] += (1 - _FIELD_POWER) / closed[:, 1, 1]
        gap[:, CENTRE] += coupling @ (excess * _POWERS) + reach @ inverse
        self.tilt = 2 * self.worth[:, None, None] * (gap @ whiten).mT

    def step(self, precision: Array, parts: Array, last: Array) -> tuple[Array, Array, float]:
        """The parameters' step, their covariance, and the optimum's distance in standard errors.

        `precision` holds their inverse prior variances, and `parts` the fitted parts of C.
        """
        unit, bands, now = self.unit, self.samples.bands, self.unit.parameters
        self._slopes = bands.at_nodes(unit.slopes)
        powers = np.where(unit.prior.of_field, _FIELD_POWER, 1)
        precision = powers * precision
        slopes, lowest = self._effect(self._slopes), unit.prior.lowest
        of_data, gradient = slopes @ slopes.T, slopes @ self.residual + precision * now

        def solved(damping: float) -> tuple[Array, Array]:
            beyond = now < lowest
            for _ in range(3):
                wall = _WALL**2 * precision * beyond
                information = of_data + np.diag((1 + damping) * precision + wall)
                step = -np.linalg.solve(
                    information, gradient + wall * np.where(beyond, now - lowest, 0)
                )
                if np.array_equal(beyond, beyond := now + step < lowest):
                    break
            return step, information

        def cost(step: Array, at_nodes: Array) -> float:
            beyond = _WALL * np.minimum(now + step - lowest, 0)
            return self._cost(at_nodes) + precision @ ((now + step) ** 2 + beyond**2) / 2

        def at(step: Array) -> Array:
            return bands.at_nodes(unit.moved(step).equations)

        step, information = solved(0)
        # A bound that the estimate rests on does not make it any surer.
        free = self._beside(parts, slopes)
        self._inverse = inverse = np.linalg.inv(free @ free.T + np.diag(precision))
        weighted = free * np.tile(np.sqrt(self.powers).repeat(2), len(self.worth))
        covariance = inverse @ (weighted @ weighted.T + np.diag(powers * precision)) @ inverse
        # The noise is held in a step, so the optimum may lie many steps away.
        pressure = information @ step
        size = float(
            np.sqrt(pressure @ np.linalg.solve(information - of_data + free @ free.T, pressure))
        )
        least = cost(0 * now, self.at_nodes)
        for damping in _DAMPINGS:
            step, information = solved(damping)
            # A step that undoes the last one has overshot, and the optimum lies between.
            step /= 1 + max(-(last @ information @ step), 0) / (last @ information @ last or 1)
            if (np.abs(step) > unit.prior.reach).any():
                continue
            # The cost is a narrow, curved valley: each trial is bent back into it.
            trial = step
            for _ in range(2 * (size > 1)):
                bend = self._effect((at(trial) - self.at_nodes)[:, None])[0] - trial @ slopes
                trial = step - np.linalg.solve(information, slopes @ bend)
                if (np.abs(trial) > 2 * unit.prior.reach).any():
                    break
            else:
                if cost(trial, at(trial)) < least:
                    return trial, covariance, size
            if size < 1:
                break
        return 0 * now, covariance, size

    def pull(self) -> Array:
        """An error of the loop H adds Re Σ pull H to the last step: (p, b, 4, 2)."""
        weights = self.noise.process @ (adjoint(self.whiten) * _POWERS[1]) @ self.whiten
        weights *= 2 * self.worth[:, None, None]
        pull = (weights[:, None] @ self._slopes[..., CENTRE]).transpose(1, 0, 3, 2)
        return np.tensordot(self._inverse, pull, 1)

    def _rows(self, values: Array) -> Array:
        weighted = np.multiply(np.sqrt(self.worth[:, None, None] * self.powers), values, order="C")
        return weighted.reshape(*values.shape[:-3], -1).view(float)

    def _effect(self, changes: Array) -> Array:
        """What changes of G, (b, m, 2, 12), add to the residual: (m, n_residuals)."""
        b, m = changes.shape[:2]
        changes = self.whiten @ changes.transpose(0, 2, 1, 3).reshape(b, 2, -1)
        rows = (changes.reshape(b, -1, 12) @ self.inputs).reshape(b, 2, m, -1).transpose(2, 0, 1, 3)
        rows[..., -2:] += adjoint(rows[..., -2:])
        return self._rows(rows)

    def _beside(self, parts: Array, slopes: Array) -> Array:
        """The slopes, less what the unknown weights of the noise could stand in for."""
        whitened = self.whiten @ parts @ adjoint(self.whiten)
        # A kind of noise that is nowhere a thousandth of C rests at its bound of zero.
        whitened = whitened[np.abs(whitened).max(axis=(1, 2, 3)) > 1e-3]
        if not len(whitened):
            return slopes
        rows = self._rows(np.pad(whitened, [(0, 0)] * 3 + [(self.inputs.shape[2] - 2, 0)]))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        shares = np.linalg.solve(rows @ rows.T + 1e-6 * np.eye(len(rows)), rows @ slopes.T)
        return slopes - shares.T @ rows

    def _cost(self, at_nodes: Array) -> float:
        """A likelihood to judge a step by, which is flat where the channels hold only noise.

        Its determinant is that of C over what G passes of the noise that is in the channels.
        """
        centre, errors = at_nodes[..., CENTRE], at_nodes @ self.samples.weighted
        covariance, products = self.noise.of_errors(centre), errors @ adjoint(errors)
        closed = centre @ self.in_channels @ adjoint(centre)
        both = whittle_cost(covariance, products) - np.linalg.slogdet(closed)[1]
        variance = covariance[:, 1, 1].real
        swing = products[:, 1, 1].real / variance + np.log(variance / closed[:, 1, 1].real)
        value = _FIELD_POWER * both + (1 - _FIELD_POWER) * swing
        return self.worth @ value + np.sum(at_nodes * self.tilt).real


def _misfit(excess: Array, equations: Array, samples: Samples) -> float:
    """The scatter of the whitened errors' spectrum about C over its expectation, in a usual band.

    An error that is slight beside the terms of its equation is no misfit, whatever its shape.
    """
    terms = (np.abs(equations) ** 2 @ samples.spectrum.diagonal(0, 1, 2).real[..., None])[..., 0]
    is_large = 1 + excess.diagonal(0, 1, 2).real > _SLIGHT**2 * terms
    scatter = np.minimum(samples.count, _MOST_OBSERVATIONS)[:, None, None] * np.abs(excess) ** 2
    scatter = np.where(is_large[:, None] & is_large[..., None], scatter, np.minimum(scatter, 2))
    return float(np.median(scatter[samples.count > 0].mean(axis=(1, 2))))


def _denoised(values: Array, noise: Array) -> Array:
    """Wiener's filter in each band, for samples with this covariance of noise."""
    total = values @ adjoint(values)
    factor = np.linalg.cholesky(total + 1e-6 * (np.abs(total) + np.abs(noise)) * np.eye(4))
    inverse = np.linalg.inv(factor)
    shares, directions = np.linalg.eigh(inverse @ noise @ adjoint(inverse))
    gains = np.clip(1 - shares, 0, 1)[:, None]
    return factor @ (directions * gains) @ adjoint(directions) @ inverse @ values
