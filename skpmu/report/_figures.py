"""The plots of the HTML report."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from skpmu.plotting import EigenvalueDisplay, ModeShapeDisplay, SpectrumDisplay
from skpmu.plotting._fitted import choose_channels
from skpmu.report import _evidence
from skpmu.report._analysis import Analysis
from skpmu.report._document import HALF, STRIP, WIDE
from skpmu.report._oscillations import trusted_rows
from skpmu.report._sections import EVENTS, FINDINGS, FORCED, MODES

_MOST_OF_A_KIND = 4


def plots_of(analysis: Analysis) -> Iterator[tuple[str, str, tuple[float, float], Callable]]:
    yield FINDINGS, "The analysed range.", STRIP, partial(_evidence.draw_timeline, analysis)
    for _, one in analysis.oscillations.query("not negligible").head(_MOST_OF_A_KIND).iterrows():
        name = f"the oscillation at {one['frequency_hz']:.3f} Hz"
        for caption, size, draw in [
            (
                f"Where the energy of {name} flows, with 95 % intervals.",
                HALF,
                _evidence.draw_energy,
            ),
            (f"Spectrogram of {name}.", HALF, _evidence.draw_spectrogram),
            (f"Twelve cycles of {name}.", STRIP, _evidence.draw_oscillation),
        ]:
            yield FORCED, caption, size, partial(draw, analysis, one)
    for event in analysis.events[:_MOST_OF_A_KIND]:
        caption = f"The disturbance at {event.start:.1f} s."
        yield EVENTS, caption, STRIP, partial(_evidence.draw_event, analysis, event)
    if analysis.model is None:
        return
    caption = "Spectra of the ambient data, with a line at each fitted mode."
    yield MODES, caption, WIDE, partial(_draw_spectrum, analysis)
    if len(analysis.modes):
        display = EigenvalueDisplay(analysis.model.modes_.loc[analysis.modes.index])
        caption = "The modes with their 95 % intervals, over lines of equal damping."
        yield MODES, caption, WIDE, display.plot
    for mode in analysis.modes.sort_values("damping_ratio").index[:_MOST_OF_A_KIND].sort_values():
        caption = f"Shape of the mode at {analysis.modes.at[mode, 'frequency_hz']:.3f} Hz."
        yield MODES, caption, HALF, partial(_draw_shape, analysis, mode)


def _draw_spectrum(analysis: Analysis, ax: Any) -> None:
    channels, stretch = analysis.channels, analysis.stretches[0]
    frame = stretch.of(channels.frame, channels.recording)[channels.trusted]
    top = np.max(1.3 * analysis.modes["frequency_hz"].to_numpy(dtype=float), initial=2.0)
    SpectrumDisplay.from_estimator(analysis.model, frame, max_frequency=top, ax=ax)


def _draw_shape(analysis: Analysis, mode: int, ax: Any) -> None:
    shapes = trusted_rows(analysis.model.mode_shapes_, analysis.channels.distrusted)
    distinct = [n for n in shapes.index[shapes[mode] != 0] if n not in analysis.channels.idle]
    names = choose_channels(distinct, None, ("omega", "delta", "va", "freq"))
    ModeShapeDisplay.from_estimator(analysis.model, mode=mode, channels=names, ax=ax)
