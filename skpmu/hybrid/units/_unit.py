"""A generating unit as its terminal sees it: two linear equations in θ, ln V, P and Q."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skpmu._typing import Array

BAND = 1j * np.geomspace(0.2, 20, 40)  # values of s over which priors are laid out
_STEP = 1e-6  # of finite differences, in prior standard deviations


class PowerStateSpace(NamedTuple):
    """dx/dt = a x + b [θ, ln V], and [P, Q] = c x + d [θ, ln V]."""

    a: Array
    b: Array
    c: Array
    d: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """What is known of a unit before its data: its constants, from standard normal parameters."""

    constants: Callable[[Array], Array]  # from (m, p) to (m, c)
    lowest: Array  # (p,): physical bounds
    reach: Array  # (p,): the longest step over which the equations stay nearly linear
    widest: Array  # (p,): the largest factor by which the data may scale each prior, or zero
    of_field: Array  # (p,): a mask of the parameters that only the first equation holds

    @classmethod
    def linear(cls, mean: Array, spread: Array) -> Self:
        """Normal constants, with the covariance `spread`ᵀ `spread`."""
        free = np.full(len(spread), np.inf)
        return cls(
            lambda parameters: mean + parameters @ spread,
            -free,
            free,
            np.zeros(len(free)),
            free < 0,
        )


@dataclass(frozen=True, eq=False)
class LinearUnit(ABC):
    """A unit at an operating point."""

    voltage: float
    power: complex
    prior: Prior
    parameters: Array

    @property
    @abstractmethod
    def states(self) -> list[str]:
        """A unit with a rotor begins with delta and omega, in rad and rad/s."""

    @abstractmethod
    def state_space(self) -> PowerStateSpace:
        """The same equations in time."""

    @abstractmethod
    def _equations(self, constants: Array, s: Array) -> Array:
        """G(s) for each row of constants: (m, n, 2, 4)."""

    @cached_property
    def constants(self) -> Array:
        return self.prior.constants(self.parameters[None])[0]

    @property
    def has_rotor(self) -> bool:
        return self.states[:1] == ["delta"]

    def moved(self, step: Array) -> Self:
        return replace(self, parameters=self.parameters + step)

    def equations(self, s: Array) -> Array:
        """G(s), (n, 2, 4), with G [θ, ln V, P, Q] = [noise of the field, noise of the turbine]."""
        return self._equations(self.constants[None], s)[0]

    def slopes(self, s: Array) -> Array:
        """The derivative of `equations` by each parameter: (n, p, 2, 4)."""
        values = self._equations(self._nearby(), s)
        return ((values[1:] - values[0]) / _STEP).swapaxes(0, 1)

    def constant_slopes(self) -> Array:
        """The derivative of `constants` by each parameter: (p, c)."""
        values = self._nearby()
        return (values[1:] - values[0]) / _STEP

    def absorbed_energy(self, s: Array, channels: Array) -> Array:
        """Im(P̄ θ + Q̄ ln V) for amplitudes, (n, 4), that vary as exp(s t).

        On the jω axis it is the dissipating energy flow into the unit, up to a constant. P and Q
        are held where there is a rotor, which resonates against a held voltage.
        """
        equations, values = self.equations(s), channels.copy()
        held, free = (slice(2, 4), slice(2)) if self.has_rotor else (slice(2), slice(2, 4))
        driven = equations[..., held] @ channels[:, held, None]
        values[:, free] = -np.linalg.solve(equations[..., free], driven)[..., 0]
        return np.sum(values[:, 2:].conj() * values[:, :2], axis=1).imag

    def _nearby(self) -> Array:
        n = len(self.parameters)
        return self.prior.constants(self.parameters + _STEP * np.eye(n + 1, n, -1))


def smooth_prior(shapes: Array) -> Array:
    """Coefficients, (k, k), of a transfer function's k terms for k standard normal parameters.

    `shapes`, (n, k), are the terms over the function's usual size, in the `BAND`.
    Independent lags are too smooth for a control with complex poles, so the prior lies halfway from
    there to white noise in the frequency response.
    """
    rows = np.concatenate([shapes.real, shapes.imag]) / np.sqrt(len(shapes))
    norms = np.linalg.norm(rows, axis=0)
    sizes, directions = np.linalg.eigh((rows / norms).T @ (rows / norms))
    factor = directions / sizes**0.25 @ directions.T / norms[:, None]
    return factor / np.linalg.norm(rows @ factor)
