"""Whether the record bears out a mode that rests on the grid's models of unmeasured units.

The measured units' powers are combined along the mode's shape. The model gives the spectrum of that
signal up to a smooth level. With the mode's pole moved, and its residue kept, the record says where
the pole may be; the mode is refuted if no such place is also within its own errors.
"""

import numpy as np

from skpmu._doubts import Doubt, voice
from skpmu._typing import Array
from skpmu.frame._channels import listed
from skpmu.hybrid._grid_fit import GridFit
from skpmu.hybrid._terminals import Terminals
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._fourier import ACTIVE, Fourier
from skpmu.hybrid.network._reduction import as_pairs
from skpmu.numerics._linalg import adjoint
from skpmu.numerics._modal import frequency_and_damping

_EDGES = np.geomspace(1 / 1.7, 1.7, 23)  # of the bands about a mode, in its frequency
_FREQUENCIES, _DAMPINGS = np.geomspace(1 / 1.5, 1.5, 81), np.geomspace(0.005, 0.7, 60)
_SPECTRAL_ERROR = 0.3  # of the logarithm: loads are not the model's, and other modes are off too
_REFUTED = 12.0  # χ² with two degrees of freedom, which chance exceeds once in 400


def refuted_modes(model: GridFit, terminals: Terminals, chosen: Array) -> Array:
    """A mask over the chosen modes."""
    eigenvalues = model.system.modes.eigenvalues[chosen]
    fourier = terminals.fourier(highest=eigenvalues.imag.max() * _EDGES[-1])
    variance, pseudo = model.variances(chosen).sum(axis=0)
    # Of each eigenvalue's real and imaginary part.
    covariances = np.array([[variance + pseudo, -1j * pseudo], [-1j * pseudo, variance - pseudo]])
    covariances = covariances.real.transpose(2, 0, 1) / 2
    is_refuted = eigenvalues.real > 0
    for k in np.flatnonzero(~is_refuted).tolist():
        pole = eigenvalues[k]
        places = np.r_[pole, np.outer(pole.imag * _FREQUENCIES, 1j - _DAMPINGS).ravel()]
        shifts = as_pairs((places - pole)[None])
        by_errors = np.sum(shifts * np.linalg.solve(covariances[k], shifts), axis=0)
        by_record = _misfits(model, fourier, chosen, covariances, k, places)
        is_refuted[k] = np.min(by_record + by_errors) - by_record.min() > _REFUTED
    stand_ins = [name for name, seen in zip(model.names, model.measured, strict=True) if not seen]
    for hertz, damping in zip(*frequency_and_damping(eigenvalues[is_refuted]), strict=True):
        statement = (
            f"The grid's models of {listed(stand_ins)} give a mode at {hertz:.2f} Hz with "
            f"{damping:.0%} damping, which the record contradicts, so it is not listed."
        )
        remedy = "Correct those models, as ModelCalibrator does, or add their PMUs."
        figures = {"frequency_hz": hertz, "damping_ratio": damping, "units": stand_ins}
        voice(Doubt("mode contradicted", statement, remedy, figures=figures))
    return is_refuted


def _misfits(
    model: GridFit, fourier: Fourier, modes: Array, covariances: Array, k: int, places: Array
) -> Array:
    """χ² of the record's spectrum, with the pole of the kth mode at each place."""
    system, poles = model.system, model.system.modes.eigenvalues[modes]
    bands, rows = Bands(poles[k].imag * _EDGES), system.channel_rows[model.measured, ACTIVE]
    slices = bands.slices(fourier.omega)
    counts = np.array([fourier.worth[own].sum() for own in slices])
    if np.count_nonzero(counts) < len(counts) / 2:
        return np.zeros(len(places))
    (shapes, by_port), powers = system.residues(modes), fourier.values[:, :, ACTIVE]
    levels = np.mean(np.abs(powers[slices[0].start : slices[-1].stop]) ** 2, axis=0)
    weights = shapes[rows, k].conj() / levels
    power = fourier.worth * np.abs(powers @ weights) ** 2
    seen = np.array([power[own].sum() for own in slices])[counts > 0] / counts[counts > 0]

    points, loads = bands.points()[counts > 0], np.linalg.cholesky(system.reduction.load_noise)
    s = points.ravel()
    response = weights @ system.loop(s[:, None]).to_loads[:, rows] @ loads
    residues = -(weights @ shapes[rows])[:, None] * by_port @ loads
    spectrum, overlaps = np.sum(np.abs(response) ** 2, axis=1), residues @ adjoint(response)

    def by_band(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *points.shape).mean(axis=-1)

    change = 1 / (s - places[:, None]) - 1 / (s - poles[k])
    moved = 2 * (change * overlaps[k]).real + np.abs(change * np.linalg.norm(residues[k])) ** 2
    excess = np.log(seen / by_band(spectrum + moved))
    # The level goes with any power of the frequency, and the other poles lie within their errors.
    trend = np.vander(np.log(points[:, 1].imag / poles[k].imag), 2)
    covariance = np.diag(1 / counts[counts > 0] + _SPECTRAL_ERROR**2) + 1e6 * trend @ trend.T
    slopes = by_band(2 * overlaps / (s - poles[:, None]) ** 2) / by_band(spectrum)
    slopes = np.stack([slopes.real, -slopes.imag], axis=1)
    covariance += np.delete(slopes.mT @ covariances @ slopes, k, axis=0).sum(axis=0)
    return np.sum(excess * np.linalg.solve(covariance, excess.T).T, axis=1)
