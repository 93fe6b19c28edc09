"""Matrix functions that link continuous and sampled dynamics."""

import math

import numpy as np
import scipy.linalg

from skpmu._typing import Array

_MAX_BLOCKS = 32
_ATANH = (2 / np.arange(1, 8 * _MAX_BLOCKS, 2)).reshape(_MAX_BLOCKS, 4)


class NoRealLogarithmError(ValueError):
    """A transition matrix has an eigenvalue on the negative real axis, or at zero."""


def real_logm(transition: Array) -> Array:
    """The real principal logarithm of a matrix, or of each in a stack.

    Sampled dynamics lie near the identity, where the series of 2 atanh((F - I) / (F + I))
    converges in a few products. It needs no eigenvectors, so their conditioning does not matter.
    """
    identity = np.eye(transition.shape[-1])
    try:
        Z = np.linalg.solve(transition + identity, transition - identity)
    except np.linalg.LinAlgError:
        return _schur_logm(transition)
    powers = np.empty((4, *Z.shape))
    powers[0] = identity
    np.matmul(Z, Z, out=powers[1])
    np.matmul(powers[1], powers[1], out=powers[2])
    np.matmul(powers[2], powers[1], out=powers[3])
    Z8 = powers[2] @ powers[2]
    size = float(np.abs(Z8).sum(axis=-1).max())
    if not size < 0.3:
        return _schur_logm(transition)
    n_blocks = math.ceil(-16 / math.log10(max(size, 1e-16)))
    blocks = (_ATANH[:n_blocks] @ powers.reshape(4, -1)).reshape(n_blocks, *Z.shape)
    series = blocks[-1]
    for block in blocks[-2::-1]:
        series = series @ Z8 + block
    return Z @ series


def _schur_logm(transition: Array) -> Array:
    if transition.ndim > 2:
        return np.array([real_logm(matrix) for matrix in transition])
    eigenvalues = np.linalg.eigvals(transition)
    on_cut = (np.abs(eigenvalues.imag) <= 1e-9 * np.abs(eigenvalues)) & (eigenvalues.real < 1e-14)
    if on_cut.any():
        raise NoRealLogarithmError(
            "The transition matrix has no real logarithm: it has the eigenvalue "
            f"{eigenvalues[on_cut].real.min():.3g}. The frames are too far apart for the dynamics, "
            "or a channel is mostly sensor noise. Use a shorter lag or a higher rate, drop that "
            "channel, or use StructuredA."
        )
    return scipy.linalg.logm(transition).real


def aliased_part(transition: Array, one_step: Array, lag: int) -> Array | None:
    """What the principal logarithm of a `lag`-frame transition lacks, or None if nothing.

    A mode that turns by more than half a cycle in the lag folds onto a slower one. Its turn in
    the `one_step` transition tells how many whole cycles were lost.
    """
    eigenvalues, right = np.linalg.eig(transition)
    left = np.linalg.pinv(right)
    steps = np.einsum("ij,jk,ki->i", left, one_step, right)
    cycles = np.rint((lag * np.angle(steps) - np.angle(eigenvalues)) / (2 * np.pi))
    cycles[np.abs(steps) < 0.5] = 0  # mostly sensor noise, which has no phase
    return (right * (2j * np.pi * cycles) @ left).real if cycles.any() else None


def is_contraction(transition: Array) -> bool:
    """Whether every eigenvalue lies inside the unit circle.

    Some power having a norm below one proves it, at a fraction of the eigenvalues' cost.
    """
    power = transition
    for _ in range(8):
        for _ in range(2):
            power = power @ power
        size = np.vdot(power, power)
        if size < 1:
            return True
        if not size < 1e12:
            break
    return bool(np.abs(np.linalg.eigvals(transition)).max() < 1)


def discretize(state_matrix: Array, noise_covariance: Array, dt: float) -> tuple[Array, Array]:
    """The exact transition and step covariance of dx = A x dt + dW, with cov(dW) = Q dt.

    Van Loan's block exponential overflows on stiff systems, so it is taken over a fraction of
    the step, which is then doubled up.
    """
    d = len(state_matrix)
    doublings = max(0, math.ceil(math.log2(max(np.linalg.norm(state_matrix, 1) * dt, 1.0))))
    block = np.block([[state_matrix, noise_covariance], [np.zeros((d, d)), -state_matrix.T]])
    exponential = scipy.linalg.expm(block * (dt / 2**doublings))
    transition = exponential[:d, :d]
    covariance = exponential[:d, d:] @ transition.T
    for _ in range(doublings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return transition, (covariance + covariance.T) / 2


def noise_intensity(state_matrix: Array, step_covariance: Array, dt: float) -> Array:
    """The noise covariance per second that `discretize` turns into `step_covariance`."""
    eigenvalues, vectors = np.linalg.eig(state_matrix)
    inverse = np.linalg.inv(vectors)
    exponent = (eigenvalues[:, None] + eigenvalues) * dt
    exponent[np.abs(exponent) < 1e-12] = 1e-12
    modal = inverse @ step_covariance @ inverse.T * exponent / np.expm1(exponent)
    intensity = (vectors @ modal @ vectors.T).real / dt
    return (intensity + intensity.T) / 2


def swing_matrix(stiffness: Array, friction: Array) -> Array:
    """[[0, I], [-K, -Γ]]; there may be one speed more than there are angles."""
    n_speeds, n_angles = stiffness.shape
    kinematics = [np.zeros((n_angles, n_angles)), np.eye(n_angles, n_speeds)]
    return np.block([kinematics, [-stiffness, -friction]])


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of a matrix, or of each in a stack."""
    return matrices.conj().mT
