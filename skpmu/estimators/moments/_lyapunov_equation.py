"""The swing model from the stationary covariance.

After Wang, Bialek and Turitsyn, "PMU-Based Estimation of Dynamic State Jacobian Matrix and
Dynamic System State Matrix in Ambient Conditions". The paper's angles are generalised to any
stationary combinations z with dz/dt = P ω, which covers absolute and referenced frames alike.

`covariance` is that of (z, ω), and `braking` is that of -dω/dt with them. The Lyapunov equation
gives the latter: C_ωω Pᵀ for z, and half the noise intensity for a speed with itself.
"""

import numpy as np

from skpmu._typing import Array


def lyapunov_braking(covariance: Array, rates: Array, intensity: Array | float = 0.0) -> Array:
    """For P = `rates` and the noise `intensity` (σ / M)². Of the speed block, only the diagonal."""
    C_ww = covariance[len(rates) :, len(rates) :]
    return np.hstack([C_ww @ rates.T, np.eye(len(C_ww)) * intensity / 2])


def stiffness(covariance: Array, braking: Array, friction: Array | None = None) -> Array:
    """K in dω/dt = -K z - Γ ω + noise: (41) given the `friction` Γ, else (12)."""
    m = len(covariance) - len(braking)
    balance = braking[:, :m]
    if friction is not None:
        balance = balance - friction @ covariance[m:, :m]
    return np.linalg.solve(covariance[:m, :m], balance.T).T


def damping_weights(covariance: Array, n_speeds: int) -> Array:
    """The weights on each row of `braking` that give its D / M, by (43).

    They pick what z leaves unexplained of that speed, and divide by its variance.
    """
    m = len(covariance) - n_speeds
    slopes = np.linalg.solve(covariance[:m, :m], covariance[:m, m:]).T
    unexplained = np.hstack([-slopes, np.eye(n_speeds)])
    return unexplained / (unexplained * covariance[m:]).sum(axis=1, keepdims=True)
