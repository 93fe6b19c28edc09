"""Records as the papers made them, and the measures that several case studies share."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpmu.datasets import make_ambient
from skpmu.grid import Grid
from skpmu.metrics import relative_error
from skpmu.preprocessing import CenterOfInertia, ReferenceMachine

Array = NDArray[np.float64]

SAMPLED = "Sampled"
SETTLING = 30.0  # seconds simulated before an Euler record starts


def percent(estimate: Any, truth: Any) -> float:
    return 100 * relative_error(estimate, truth)


def to_coi(frame: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    return CenterOfInertia(grid.inertia).fit_transform(frame)


def without_pmus(frame: pd.DataFrame, machines: list[str]) -> pd.DataFrame:
    """The other machines against the last: with a PMU missing there is no centre of inertia."""
    lost = [f"{quantity}_{machine}" for quantity in ("delta", "omega") for machine in machines]
    return ReferenceMachine().fit_transform(frame.drop(columns=lost))


def with_sensor_noise(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The same motion under the papers' sensor noise, 0.001 on every channel."""
    return frame + np.random.default_rng([seed, 1]).normal(scale=1e-3, size=frame.shape)


def points_at(difference: pd.DataFrame, machines: set[str]) -> bool:
    """Whether the four largest entries are those that couple the two machines."""
    largest = difference.abs().stack().nlargest(4).index
    return {name.split("_")[1].split("@")[0] for pair in largest for name in pair} == machines


def euler_path(
    A: Array, B: Array, start: Array, n_steps: int, step: float, rng: np.random.Generator
) -> Array:
    """x ← (I + A h) x + B √h ξ, from `start`, which is the first of the n_steps + 1 rows."""
    path = np.vstack([start, np.sqrt(step) * rng.standard_normal((n_steps, B.shape[1])) @ B.T])
    transition = np.eye(len(A)) + step * A
    for row in range(n_steps):
        path[row + 1] += transition @ path[row]
    return path


def sampled_and_euler(
    grid: Grid, seed: int, step: float, *, coi_input: Array | None = None, **options: Any
) -> dict[str, pd.DataFrame]:
    """A record of the swing equations, and one of the papers' centre-of-inertia model.

    The second is linear and takes Euler steps of `step` seconds. Its noise is that of the first,
    unless `coi_input` gives its B. `options` go to `make_ambient`.
    """
    data = make_ambient(grid, engine="linear", random_state=seed, **options)
    shares = (grid.inertia / grid.inertia.sum()).to_numpy()
    n = len(shares)
    reduce = np.kron(np.eye(2), (np.eye(n) - shares)[:-1])
    lift = np.kron(np.eye(2), np.vstack([np.eye(n - 1), -shares[:-1] / shares[-1]]))

    rng, pieces = np.random.default_rng([seed, 2]), list[Array]()
    for stretch in data.stretches:
        centre = reduce @ np.r_[stretch.angles, np.zeros(n)]
        A = stretch.grid.state_matrix("coi", papers=True).to_numpy()
        B = reduce @ stretch.input_matrix.to_numpy() if coi_input is None else coi_input
        start = pieces[-1][-1] - centre if pieces else np.zeros(len(A))
        n_steps = round((stretch.end - (stretch.start if pieces else -SETTLING)) / step)
        pieces.append(centre + euler_path(A, B, start, n_steps, step, rng))
    path = np.vstack([piece[:-1] for piece in pieces])
    rows = path[round(SETTLING / step) :: round(data.frame.index[1] / step)]
    euler = pd.DataFrame(rows @ lift.T, data.frame.index, data.frame.columns)
    return {SAMPLED: data.frame, f"Euler, {step:g} s": euler}
