"""Who swings against whom in a mode."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from skpmu.frame._channels import listed
from skpmu.model_selection._fitted import required_result
from skpmu.plotting._axes import FAINT, add_side_legend, axes_or_new, literal
from skpmu.plotting._fitted import choose_channels, is_sustained

_MOST_NAMED = 10  # the colours of matplotlib's cycle


class ModeShapeDisplay:
    """A compass plot of one mode: an arrow for each channel, relative to the largest.

    Arrows that point in opposite directions swing against each other. The ten largest are named.

    Parameters
    ----------
    shape : Series of complex
        The amplitude of each channel, all in one unit.
    title : str, optional

    Attributes
    ----------
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure

    Examples
    --------
    >>> from skpmu import RegressionTheoremA
    >>> from skpmu.datasets import make_wscc9
    >>> from skpmu.plotting import ModeShapeDisplay
    >>> model = RegressionTheoremA().fit(make_wscc9(engine="linear", random_state=0).frame)
    >>> ModeShapeDisplay.from_estimator(model).shape.index.tolist()
    ['omega_G1', 'omega_G2', 'omega_G3']
    """

    def __init__(self, shape: pd.Series, *, title: str | None = None) -> None:
        self.shape = shape
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        mode: int | None = None,
        channels: str | Sequence[Hashable] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw one mode of a fitted estimator, pipeline or search.

        Parameters
        ----------
        estimator : fitted estimator with ``mode_shapes_``
        mode : int, optional
            A row label of ``modes_``. By default the least damped oscillation; of a
            :class:`~skpmu.HybridA`, the least damped swing mode; of a ringdown, the dominant mode.
        channels : str or list, optional
            A quantity such as ``"va"``, or channel names. By default the rotor speeds or, without
            them, the angles or the frequencies.
        ax : matplotlib Axes, optional
        """
        modes, shapes = (
            required_result(estimator, "modes_"),
            required_result(estimator, "mode_shapes_"),
        )
        if mode is None:
            damping = modes.loc[modes.get("swing", modes["frequency_hz"] > 0), "damping_ratio"]
            if damping.empty:
                raise ValueError("The fit has no oscillatory mode whose shape could be drawn.")
            mode = modes["energy_share"].idxmax() if "energy_share" in modes else damping.idxmin()
        elif mode not in modes.index:
            raise ValueError(f"mode={mode!r} is none of the rows {listed(modes.index)} of modes_.")
        shape = shapes[mode]
        seen = shape.index[shape != 0] if channels is None else shape.index
        chosen = choose_channels(seen, channels, ("omega", "delta", "va", "freq"))
        frequency, ratio = modes.at[mode, "frequency_hz"], modes.at[mode, "damping_ratio"]
        kind = "sustained" if is_sustained(modes)[mode] else f"{100 * ratio:.1f} % damping"
        return cls(shape.loc[chosen], title=f"{frequency:.2f} Hz, {kind}").plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, which has plain and not polar coordinates, or on a new figure."""
        values = self.shape.to_numpy(dtype=complex)
        if not (np.isfinite(values).all() and values.any()):
            raise ValueError("The mode does not show in these channels. Choose others.")
        if ax is not None and ax.name == "polar":
            raise ValueError(
                "ModeShapeDisplay draws its own compass: pass axes that are not polar."
            )
        ax = axes_or_new(ax, (7.5, 4.2))
        order = np.argsort(-np.abs(values), kind="stable")
        values = values / values[order[0]]

        _draw_compass(ax)
        entries = []
        for rank, at in enumerate(order[:_MOST_NAMED]):
            value = values[at]
            degrees = round(np.angle(value, deg=True))
            label = f"{literal(self.shape.index[at])}: {abs(value):.2f} at {degrees}°"
            entries.append((_draw_arrow(ax, value, color=f"C{rank}", zorder=3), label))
        if others := [_draw_arrow(ax, values[at], color=FAINT) for at in order[_MOST_NAMED:]]:
            entries.append((others[0], f"{len(others)} smaller"))
        add_side_legend(ax, entries)
        ax.set(xlabel="in phase (largest = 1)", ylabel="in quadrature (largest = 1)")
        ax.set_title(self.title or "", parse_math=False)
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _draw_compass(ax: Any) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 181))
    for path in (circle, circle / 2, np.array([-1, 1]), np.array([-1j, 1j])):
        ax.plot(path.real, path.imag, color="0.88", linewidth=0.8, zorder=0)
    ticks = [-1, -0.5, 0, 0.5, 1]
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=ticks, yticks=ticks, aspect="equal")


def _draw_arrow(ax: Any, value: complex, **style: Any) -> Any:
    return ax.plot([0, value.real], [0, value.imag], marker="o", markevery=[1], **style)[0]
