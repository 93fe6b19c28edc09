"""One unit's nonlinear model along a measured voltage, for many sets of unknowns at once."""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from skpmu._typing import Array
from skpmu.calibration._unknowns import Constant, with_errors
from skpmu.calibration.plant._events import Play
from skpmu.grid.devices._bank import Bank, Build, StateSpace
from skpmu.numerics._trapezoid import exponential_trapezoid

_LONGEST_STEP = 1 / 120  # s; a state stops at its limit within little more
# After a unit's constants come the errors of its step-up reactance and of the current's gain and
# phase, and then those of the rest from which it starts: P, Q, the voltage's size and angle,
# and the size of what a plant's controller senses further off.
N_SHARED, N_START = 3, 5


class Replay:
    """The phasors are turned so that before the event they stand still, at angle zero."""

    def __init__(self, play: Play, build: Build, constants: list[Constant]) -> None:
        if lost := np.isnan(play.sensed).any(axis=1).sum():
            raise ValueError(
                f"The voltage of {build.name} is missing for {lost * play.dt:.2g} s, and its model "
                "cannot be driven through that. Give a stretch without long gaps."
            )
        self.play, self._build, self._constants = play, build, constants
        rows, before = np.arange(len(play.current)), slice(max(play.n_before, 2))
        angle = np.unwrap(np.angle(play.sensed[:, 0]))
        self.turn = np.exp(1j * (angle[0] + np.polyfit(rows[before], angle[before], 1)[0] * rows))
        self.polar = np.c_[
            np.abs(play.sensed[:, 0]), np.unwrap(np.angle(play.sensed[:, 0] / self.turn))
        ]
        self._own_frame = play.sensed * np.exp(-1j * angle)[:, None]
        power = (play.sensed[:, 0] * np.conj(play.current))[before]
        self._power, self._sensed = np.nanmean(power), self._own_frame[before].mean(axis=0)
        # The rest from which the unit starts may be anywhere in its wander before the event.
        self.jitter = np.diff(self.polar[before], axis=0).std(axis=0)
        spreads = np.r_[
            np.nanstd([power.real, power.imag, self.polar[before, 0]], axis=1),
            self.jitter[1],
            self.polar[before, 0].std(),
        ]
        self.start_widths = 2 * spreads + 1e-3 * np.array([abs(self._power)] * 2 + [0.2] * 3)

    def linear(self, errors: Array) -> StateSpace:
        return StateSpace(*(part[0] for part in self._bank(errors[None]).linearize()))

    def currents(self, errors: Array, n_frames: int | None = None) -> Array:
        """For each row of errors, the current that the PMU would give, (n_sets, n_frames).

        The linear part of the first set is stepped exactly, and the rest by the trapezoidal rule.
        """
        bank, polar, own_frame = (
            self._bank(errors),
            self.polar[:n_frames],
            self._own_frame[:n_frames],
        )
        n_steps = math.ceil(self.play.dt / _LONGEST_STEP - 1e-9)
        times = np.arange((len(polar) - 1) * n_steps + 1) / n_steps
        angle, sensed = (_between(part, times) for part in (polar[:, 1], own_frame))
        inputs = (sensed * np.exp(1j * angle)[:, None]).view(float)
        matrix = bank.linearize().a[0]
        advance, from_start, from_end = exponential_trapezoid(matrix, self.play.dt / n_steps)

        def remainder(z: Array, step: int) -> Array:
            rates, _ = bank.evaluate((bank.start + z)[..., None], inputs[step])
            return np.array(np.broadcast_arrays(*rates))[..., 0] - matrix @ z

        z, path = np.zeros(bank.start.shape), np.zeros((len(polar), *bank.start.shape))
        rest = remainder(z, 0)
        for step in range(1, len(times)):
            known = advance @ z + from_start @ rest
            rest = remainder(known + from_end @ rest, step)
            z = known + from_end @ rest
            if step % n_steps == 0:
                path[step // n_steps] = z
        x = bank.start[..., None] + path.transpose(1, 2, 0)
        real, imaginary = bank.evaluate(x, inputs[::n_steps].T, wants_rates=False)[1]
        gains = errors[:, -N_START - 2 : -N_START] @ [1, 1j]
        return (real + 1j * imaginary) * np.exp(gains)[:, None] * self.turn[:n_frames]

    def _bank(self, errors: Array) -> Bank:
        builds = []
        for row in errors:
            build = with_errors(self._build, self._constants, row)
            rating, added = (
                dict(build.rating),
                self.play.impedance * build.rating["size"] / build.rating["GTAP"] ** 2,
            )
            rating["RT"] += added.real
            rating["XT"] += added.imag * np.exp(row[-N_START - N_SHARED])
            builds.append(replace(build, rating=rating))
        p, q, size, angle, remote = errors[:, -N_START:].T
        sensed = self._sensed[:, None] * np.exp(size + 1j * angle)
        sensed[1:] *= np.exp(remote)
        gains = np.exp(errors[:, -N_START - 2 : -N_START] @ [1, 1j])
        return Bank(builds, sensed, np.conj((self._power + p + 1j * q) / sensed[0]) / gains)


def _between(values: Array, times: Array) -> Array:
    """Straight lines between the frames. A curve would ring about a switching."""
    return make_interp_spline(np.arange(len(values)), values, k=1)(times)
