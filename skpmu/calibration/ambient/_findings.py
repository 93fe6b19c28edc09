"""What a fit shows beyond the constants: its spectra, and reasons for doubt."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skpmu._doubts import Doubt
from skpmu.calibration.ambient._bands import Resolution, blur_of
from skpmu.calibration.ambient._density import MODEL_ERROR
from skpmu.calibration.ambient._fit import AmbientFit
from skpmu.calibration.ambient._layout import IDLE_WIDTH, OWN_IDLE_WIDTH
from skpmu.calibration.ambient._posterior import OF_THE_UNITS
from skpmu.calibration.ambient._ratios import CurrentRatios
from skpmu.exceptions import DataWarning, UnstableEstimateWarning
from skpmu.frame._channels import channel_name, listed

_SHOWN = 0.025  # the spacing of the spectra, as in `Resolution`
_SURE = 3.0  # standard errors
_IDLE = 0.4  # the share of its droop that a governor must lack
_LATE = 0.005  # s, against the median PMU
_LIGHT = 0.03  # damping
_POOR = 3.0  # times the blur: the most that a right model misses of any phasor


def channel_spectra(fit: AmbientFit) -> pd.DataFrame:
    """One-sided densities per Hz at the first operating point."""
    problem = fit.problem.at(Resolution(_SHOWN))
    spectra, bands = problem.scenes[0].spectra, problem.scenes[0].bands
    as_planned = fit.point.x * ~problem.unknowns.among(OF_THE_UNITS)
    densities = {"measured": bands.sums / bands.counts[:, None, None]}
    for name, x in {"planned": as_planned, "calibrated": fit.point.x}.items():
        densities[name] = np.array(
            [band.density for band in next(problem.densities(x, False)).bands()]
        )
    mixing = np.eye(len(spectra.labels))
    mixing[2 : 2 * len(spectra.voltages) : 2, 0] = -1
    names = [channel_name(*label) for label in spectra.labels]
    hertz = pd.Index(bands.omega / (2 * np.pi), name="frequency_hz")
    return pd.concat(
        {
            name: pd.DataFrame(2 * (mixing @ own * mixing).sum(axis=2).real, hertz, names)
            for name, own in densities.items()
        },
        axis=1,
    )


def doubts_of(fit: AmbientFit, ratios: CurrentRatios) -> Iterator[Doubt]:
    posterior, scene = fit.posterior, fit.problem.scenes[0]
    system = posterior.system
    if off := [unit for unit in fit.case.units if unit not in system.units]:
        statement = f"{listed(off)} carry no current, and count as off."
        yield Doubt("unit off", statement, category=DataWarning, figures={"units": off})
    if lacking := [unit for unit in system.units if system.dyr and unit in system.dyr.lacking]:
        statement = (
            f"{listed(lacking)} run without some of their dyr models, so their other constants "
            "may take the blame for those."
        )
        yield Doubt("lacking models", statement, figures={"units": lacking})
    if not fit.was_stable:
        statement = "The planning model is unstable, which the recorded grid cannot be."
        yield Doubt("unstable plan", statement)

    idle = []
    for unit in system.units:
        terms = (("idle governor",), IDLE_WIDTH), (("idle governor", unit), OWN_IDLE_WIDTH)
        share, error = posterior.estimate(*terms)
        has_governor = any(
            d.role == "governor" for b in scene.units.builds if b.name == unit for d in b.devices
        )
        idle += [unit] * (has_governor and share > max(_IDLE, _SURE * error))
    if idle:
        statement = (
            f"The governors of {listed(idle)} hardly act, as inside their dead bands. The modes "
            "are those of such small swings; the calibrated grid keeps its governors."
        )
        yield Doubt("idle governors", statement, figures={"units": idle})

    values = scene.layout.named(fit.problem.matrices[0] @ fit.point.x)
    delays = values["delays"] - np.median(values["delays"])
    for bus, delay in zip(scene.spectra.stations, delays, strict=True):
        if abs(delay) > _LATE:
            site = next(
                s.name for s in (*scene.spectra.voltages, *scene.spectra.currents) if s.bus == bus
            )
            statement = (
                f"The PMU of {site!r} lags the others by {1e3 * delay:.0f} ms, as allowed for."
            )
            yield Doubt(
                "pmu delay",
                statement,
                category=DataWarning,
                site=site,
                figures={"seconds": float(delay)},
            )

    worst = int(values["model error"].argmax())
    error = MODEL_ERROR * np.exp(values["model error"][worst] / 2)
    site = scene.spectra.labels[worst][1]
    is_local = error > _POOR * blur_of(scene.spectra)
    poles = posterior.linearised.poles
    damping = (-poles.real / np.abs(poles)).min(initial=1)
    is_astray = is_local or not fit.point.is_converged
    has_failed = is_astray or (fit.dispersion > 2 and not 0 < damping < _LIGHT)
    if has_failed or fit.dispersion > 2:
        statement = "No constants make the model fit the spectra well"
        statement += f": it misses {error:.0%} of the motion at {site!r}. " if is_local else ". "
        statement += "A control may be of another type than the model's, or a PMU misplaced."
        if not has_failed:
            statement = (
                f"The fit is rough, probably because a mode with {damping:.1%} damping swings too "
                f"far for a linear model. The errors are widened by {np.sqrt(fit.dispersion):.1f}."
            )
        yield Doubt("poor fit", statement, figures={"model_error": float(error)})
    if not has_failed:  # which would bend the ratios too
        yield from ratios.faults(fit)
    if posterior.linearised.growth > 0:
        statement = "The estimate has a growing mode, which ambient data cannot have."
        yield Doubt("unstable", statement, "Give a longer record.", UnstableEstimateWarning)
