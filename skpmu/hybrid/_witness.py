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
from skpmu.hybrid.identify._bands import Bands
from skpmu.hybrid.identify._fourier import ACTIVE, Fourier
from skpmu.numerics._modal import frequency_and_damping

_EDGES = np.geomspace(1 / 1.7, 1.7, 23)  # of the bands about a mode, in its frequency
_FREQUENCIES, _DAMPINGS = np.geomspace(1 / 1.5, 1.5, 81), np.geomspace(0.005, 0.7, 60)
_SPECTRAL_ERROR = 0.3  # of the logarithm: loads are not the model's, and other modes are off too
_REFUTED = 12.0  # χ² with two degrees of freedom, which chance exceeds once in 400


def refuted_modes(model: GridFit, fourier: Fourier, chosen: Array) -> Array:
    """A mask over the chosen modes. `fourier` is that of all measured units together."""
    eigenvalues, variances = (
        model.system.modes.eigenvalues[chosen],
        model.variances(chosen).sum(axis=0),
    )
    is_refuted = eigenvalues.real > 0
    for k in np.flatnonzero(~is_refuted):
        pole, variance, pseudo = eigenvalues[k], variances[0, k].real, variances[1, k]
        places = np.r_[pole, np.outer(pole.imag * _FREQUENCIES, 1j - _DAMPINGS).ravel()]
        by_record, shift = _misfits(model, fourier, chosen[k], places), places - pole
        by_errors = variance * np.abs(shift) ** 2 - (pseudo.conjugate() * shift**2).real
        by_errors *= 2 / (variance**2 - abs(pseudo) ** 2)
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


def _misfits(model: GridFit, fourier: Fourier, mode: int, places: Array) -> Array:
    """χ² of the record's spectrum, with the mode's pole at each place."""
    system, pole = model.system, model.system.modes.eigenvalues[mode]
    bands, rows = Bands(pole.imag * _EDGES), system.channel_rows[model.measured, ACTIVE]
    slices = bands.slices(fourier.omega)
    counts = np.array([fourier.worth[own].sum() for own in slices])
    if np.count_nonzero(counts) < len(counts) / 2:
        return np.zeros(len(places))
    shape, by_port = system.residues(np.array([mode]))
    powers = fourier.values[:, :, ACTIVE]
    levels = np.mean(np.abs(powers[slices[0].start : slices[-1].stop]) ** 2, axis=0)
    weights = shape[rows, 0].conj() / levels
    power = fourier.worth * np.abs(powers @ weights) ** 2
    seen = np.array([power[own].sum() for own in slices])[counts > 0] / counts[counts > 0]

    points = bands.points()[counts > 0]
    loop, loads = (
        system.loop(points.reshape(-1, 1)),
        np.linalg.cholesky(system.reduction.load_noise),
    )
    response = weights @ loop.to_loads[:, rows] @ loads
    residue = -(weights @ shape[rows, 0]) * by_port[0] @ loads
    s = points.ravel()
    moved = 1 / (s - places[:, None]) - 1 / (s - pole)
    spectrum = np.sum(np.abs(response) ** 2, axis=1) + np.abs(moved) ** 2 * np.sum(
        np.abs(residue) ** 2
    )
    spectrum += 2 * (moved * (response.conj() @ residue)).real
    excess = np.log(seen / spectrum.reshape(len(places), *points.shape).mean(axis=2))
    # Less the level, which goes with a power of the frequency.
    scale = 1 / np.sqrt(1 / counts[counts > 0] + _SPECTRAL_ERROR**2)
    trend = np.linalg.qr(np.vander(np.log(points[:, 1].imag), 2) * scale[:, None]).Q
    excess *= scale
    return np.sum(excess**2, axis=1) - np.sum((excess @ trend) ** 2, axis=1)
