"""The spectrum of a record, beside the modes that were fitted to it."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu._typing import Array, Frames
from skpmu.estimators._raw_channels import end_to_end
from skpmu.estimators.ringdown._estimator import RingdownEstimator, stamps_of
from skpmu.frame._channels import ANGLES, listed
from skpmu.frame._chunks import index_of
from skpmu.frame._records import Record, as_records, columns_of, each_record
from skpmu.model_selection._fitted import as_fitted, required_result, split_model
from skpmu.numerics._signals.welch import rate_spectrum, ringdown_spectrum
from skpmu.numerics._unwrap import unwrapped
from skpmu.plotting._axes import ALERT, FAINT, add_side_legend, axes_or_new, literal
from skpmu.plotting._fitted import choose_channels, is_sustained, quantity_of

_UNITS = dict.fromkeys((*ANGLES, "omega"), "(rad/s)²/Hz") | {"freq": "Hz²/Hz"}
_MOST_NAMED = 6  # more noisy curves cannot be told apart
_MOST_LABELS = 15  # more modes would hide the spectra, and get only a tick


class SpectrumDisplay:
    """Power spectra of the channels, with a line at each fitted mode.

    A mode without a peak, or a peak without a mode, deserves a second look.

    Parameters
    ----------
    spectra : DataFrame
        One-sided densities, with a row for each frequency in Hz and a column for each channel.
        That of an angle is the density of its rate, in which the modes stand out.
    modes : DataFrame, optional
        A table like an estimator's ``modes_``.

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skpmu import ModeEstimator
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.plotting import SpectrumDisplay
    >>> frame = make_wscc9(engine="linear", rate=10, random_state=0).frame
    >>> display = SpectrumDisplay.from_estimator(ModeEstimator().fit(frame), frame)
    >>> display.spectra.columns.tolist()
    ['omega_G1', 'omega_G2', 'omega_G3']
    """

    def __init__(self, spectra: pd.DataFrame, *, modes: pd.DataFrame | None = None) -> None:
        self.spectra = spectra
        self.modes = modes

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Frames,
        *,
        channels: str | Sequence[Hashable] | None = None,
        max_frequency: float | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw Welch spectra of X, with the modes of a fitted estimator, pipeline or search.

        Spikes are taken out first, and no segment spans a gap of more than 0.2 s. For a
        :class:`~skpmu.RingdownEstimator` they are periodograms of the seconds that it fitted.

        Parameters
        ----------
        estimator : fitted estimator with ``modes_``
            A pipeline's transformers are applied to X, and the estimator's ``window`` too.
        X : DataFrame, array, or a list of them
        channels : str or list, optional
            A quantity such as ``"va"``, or channel names. By default the rotor speeds or, without
            them, the frequencies or the angles.
        max_frequency : float, optional
            See :meth:`plot`.
        ax : matplotlib Axes, optional
        """
        modes = required_result(estimator, "modes_")
        estimator, X = split_model(estimator, X)
        X = as_fitted(estimator, X)
        names = choose_channels(columns_of(X), channels, ("omega", "freq", "delta", "va"))
        spectra = _spectra(estimator, X, names)
        return cls(spectra, modes=modes).plot(ax=ax, max_frequency=max_frequency)

    def plot(self, ax: Any = None, *, max_frequency: float | None = None) -> Self:
        """Draw on `ax`, or on a new figure. More than six channels are grey, behind their mean.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        max_frequency : float, optional
            In Hz. By default somewhat above the fastest mode, and at least 2 Hz.
        """
        modes = pd.DataFrame({"frequency_hz": []}) if self.modes is None else self.modes
        if max_frequency is None:
            max_frequency = np.max(1.3 * modes["frequency_hz"].to_numpy(), initial=2.0)
        top = min(max_frequency, self.spectra.index[-1])
        spectra = self.spectra.loc[:top]
        ax = axes_or_new(ax, (8.0, 4.0))
        if spectra.shape[1] <= _MOST_NAMED:
            lines = ax.semilogy(spectra.index, spectra.to_numpy(), linewidth=1)
            entries = list(zip(lines, map(literal, spectra.columns), strict=True))
        else:
            lines = ax.semilogy(spectra.index, spectra.to_numpy(), color=FAINT, linewidth=0.5)
            (mean,) = ax.semilogy(spectra.index, spectra.mean(axis=1), color="C0")
            entries = [(lines[0], f"{len(lines)} channels"), (mean, "their mean")]
        entries += _mark_modes(ax, modes[modes["frequency_hz"].between(1e-9, top)], top)
        ax.set(xlim=(0, top), xlabel="frequency (Hz)", ylabel=_density_label(spectra.columns))
        add_side_legend(ax, entries)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _spectra(estimator: Any, X: Frames, names: list[Hashable]) -> pd.DataFrame:
    records = as_records(
        X, names, dt=getattr(estimator, "dt", None), window=getattr(estimator, "window", None)
    )
    dt, is_angle = records[0].period, np.array([quantity_of(name) in ANGLES for name in names])
    if isinstance(estimator, RingdownEstimator):
        parts = [unwrapped(part, is_angle) for part in _fitted_parts(estimator, X, records)]
        frequencies, densities = ringdown_spectrum(parts, dt)
    else:
        frequencies, densities = rate_spectrum(end_to_end(records, names), dt)
    # The gain of a difference; undoing it gives the density of the channel itself.
    densities[:, ~is_angle] /= (2 * np.sin(np.pi * frequencies[:, None] * dt) / dt) ** 2
    spectra = pd.DataFrame(densities, pd.Index(frequencies, name="frequency_hz"), names)
    if (spectra := spectra.dropna(axis=1)).empty:
        raise ValueError(
            f"{listed(names)} have no spectrum: they are constant, or have too few frames between "
            "gaps. Choose other channels, or a longer record."
        )
    return spectra


def _fitted_parts(estimator: RingdownEstimator, X: Frames, records: list[Record]) -> list[Array]:
    """Each record from ``start_`` to ``end_``, with a row for every frame."""
    starts, ends = (t if isinstance(t, list) else [t] for t in (estimator.start_, estimator.end_))
    parts = []
    for record, item, start, end in zip(
        records, each_record(X)[-len(records) :], starts, ends, strict=False
    ):
        stamps = stamps_of(index_of(item), record.period)[-len(record.values) :]
        fitted = (stamps >= start) & (stamps <= end)
        if not fitted.any():
            raise ValueError(
                f"X does not hold the ringdown that was fitted, from {start} to {end}."
            )
        parts.append(
            Record(record.values[fitted], record.frame_numbers[fitted]).padded(len(stamps))
        )
    return parts


def _density_label(names: pd.Index) -> str:
    quantities = list(dict.fromkeys(map(quantity_of, names)))
    if len(quantities) > 1 or quantities[0] is None:
        return "power density (each channel's unit²/Hz)"
    what = f"the rate of {quantities[0]}" if quantities[0] in ANGLES else quantities[0]
    return f"power density of {what} ({_UNITS.get(quantities[0], 'its unit²/Hz')})"


def _mark_modes(ax: Any, modes: pd.DataFrame, top: float) -> list[tuple[Any, str]]:
    """Draw a line at each mode, and return the legend's entries."""
    few, entries = len(modes) <= _MOST_LABELS, {}
    labelled: list[float] = []
    # Where labels would overlap, the least damped mode gets its own.
    modes = modes.sort_values("damping_ratio") if "damping_ratio" in modes else modes
    for frequency, sustained in zip(modes["frequency_hz"], is_sustained(modes), strict=True):
        label, color = ("sustained", ALERT) if sustained else ("fitted mode", "0.25")
        in_full = few or sustained
        style = {"linestyle": ":" if in_full else "-", "linewidth": 1, "zorder": 1.9}
        entries[label] = ax.axvline(frequency, 0.0 if in_full else 0.94, color=color, **style)
        if in_full and all(abs(frequency - other) > 0.028 * top for other in labelled):
            labelled.append(frequency)
            place = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            text = f"{frequency:.2f}"
            ax.text(frequency, 1.01, text, color=color, rotation=90, fontsize="small", **place)
    return [(line, label) for label, line in entries.items()]
