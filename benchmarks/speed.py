"""skpmu beside its peers, in one process with one thread. Needs the ``benchmark`` extra.

python benchmarks/speed.py > docs/results/speed.md
"""

import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
from _common import markdown_table
from _tops_peer import generator_errors, generator_times
from deeptime.decomposition import DMD as DeeptimeDMD
from pydmd import DMD as PyDMD
from statsmodels.tsa.api import VAR
from threadpoolctl import threadpool_limits

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39, make_ieee145
from skpmu.metrics import relative_error
from skpmu.model_selection import track
from skpmu.preprocessing import CenterOfInertia

DT = 0.02
Work = Callable[[], Any]


def timed(*works: Work, rounds: int = 15) -> list[float]:
    """The median processor seconds of each work. They take turns, to share any disturbance."""
    repeats = [max(1, int(0.03 / _seconds(work, 1))) for work in works]
    times = [[_seconds(w, n) for w, n in zip(works, repeats, strict=True)] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _seconds(work: Work, repeats: int) -> float:
    started = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - started) / repeats


def centred(make: Callable[..., Any], duration: float) -> pd.DataFrame:
    data = make(duration=duration, engine="linear", random_state=0)
    return CenterOfInertia(data.inertia).fit_transform(data.frame)


def floor(values: np.ndarray) -> np.ndarray:
    early, late = values[:-1], values[1:]
    return np.linalg.solve(early.T @ early, early.T @ late)


def by_statsmodels(values: np.ndarray) -> np.ndarray:
    return scipy.linalg.logm(VAR(values).fit(1).coefs[0]) / DT


def by_deeptime(values: np.ndarray) -> np.ndarray:
    values = values - values.mean(axis=0)
    model = DeeptimeDMD(mode="standard").fit((values[:-1], values[1:])).fetch_model()
    return _logarithm(model.modes.T, model.eigenvalues)


def by_pydmd(values: np.ndarray) -> np.ndarray:
    model = PyDMD(svd_rank=-1).fit((values - values.mean(axis=0)).T)
    return _logarithm(model.modes, model.eigs)


def _logarithm(vectors: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    return scipy.linalg.logm((vectors * eigenvalues @ np.linalg.inv(vectors)).real) / DT


def row(work: str, ours: float, peer: str, theirs: float, target: str) -> dict[str, Any]:
    ratio = (
        f"{ours / theirs:.2f} × its time" if "most" in target else f"{theirs / ours:.1f} × faster"
    )
    times = {"skpmu, ms": f"{ours * 1e3:.4g}", "peer": peer, "peer, ms": f"{theirs * 1e3:.4g}"}
    return {"work": work, **times, "skpmu is": ratio, "target": target}


def one_lag_rows(frame: pd.DataFrame, floors: int, speed_up: int) -> Iterator[dict[str, Any]]:
    values = frame.to_numpy()
    peers = {"statsmodels": by_statsmodels, "deeptime": by_deeptime, "PyDMD": by_pydmd}

    def fit() -> pd.DataFrame:
        return RegressionTheoremA().fit(frame).state_matrix_

    if not relative_error(fit(), by_statsmodels(values)) < 1e-6:
        raise RuntimeError("skpmu and statsmodels disagree, so their times cannot be compared.")
    name = f"one-lag fit, {values.shape[1]} states"
    ours, theirs = timed(fit, lambda: floor(values), rounds=41)
    yield row(name, ours, "floor", theirs, f"at most {floors} ×")
    for peer, method in peers.items():
        ours, theirs = timed(fit, lambda method=method: method(values), rounds=7)
        yield row(name, ours, peer, theirs, f"{speed_up} ×" if peer == "statsmodels" else "ahead")


def streaming_row(frame: pd.DataFrame, alpha: float = 1e-4) -> dict[str, Any]:
    """Both start from 200 s, and take the next ten."""
    start, values = 10_000, frame.to_numpy()
    chunks = [frame.iloc[at : at + 50] for at in range(start, start + 500, 50)]
    offsets = values[:start] - values[:start].mean(axis=0)
    initial = offsets[1:].T @ offsets[:-1] / start, np.linalg.inv(offsets.T @ offsets / start)
    fitted = vars(RegressionTheoremA(alpha).fit(frame.iloc[:start]))

    def in_chunks() -> None:
        model = RegressionTheoremA()
        vars(model).update(fitted)
        for chunk in chunks:
            _ = model.partial_fit(chunk).state_matrix_

    def by_recursion() -> None:
        mean, (G, precision) = values[:start].mean(axis=0), initial
        for previous, current in zip(
            values[start - 1 :], values[start : start + 500], strict=False
        ):
            z, gain = previous - mean, precision @ (previous - mean)
            G = (1 - alpha) * (G + alpha * np.outer(current - mean, z))
            precision = (precision - alpha * np.outer(gain, gain) / (1 + alpha * z @ gain)) / (
                1 - alpha
            )
            mean = mean + alpha * z
            scipy.linalg.logm(G @ precision)

    ours, theirs = timed(in_chunks, by_recursion, rounds=5)
    return row(
        "streaming, a one-second chunk", ours / 10, "per-frame recursion", theirs / 10, "50 ×"
    )


def tracking_row(frame: pd.DataFrame) -> dict[str, Any]:
    def refit() -> list[pd.DataFrame]:
        stops = range(15_000, len(frame) + 1, 50)
        return [RegressionTheoremA().fit(frame.iloc[s - 15_000 : s]).state_matrix_ for s in stops]

    def slide() -> pd.DataFrame:
        return track(RegressionTheoremA(), frame, window=300, step=1, progress=False).state_matrices

    ours, theirs = timed(slide, refit, rounds=5)
    return row("tracking an hour, every matrix", ours, "refitting", theirs, "10 ×")


def structured_row() -> dict[str, Any]:
    data = make_ieee39(duration=600, random_state=0)
    frame = CenterOfInertia(data.inertia).fit_transform(data.frame)
    ours, theirs = timed(
        lambda: StructuredA(data.inertia).fit(frame).state_matrix_,
        lambda: by_statsmodels(frame.to_numpy()),
        rounds=7,
    )
    return row("StructuredA, 39-bus, 600 s", ours, "statsmodels", theirs, "at most 10 ×")


def ring(n_machines: int, n_rows: int) -> pd.DataFrame:
    """Absolute states of equal machines on a ring, each tied to all the others too."""
    rng = np.random.default_rng(0)
    ties = 10 * np.roll(np.eye(n_machines), 1, axis=1) + 10 / n_machines
    ties = ties + ties.T
    identity, zeros = np.eye(n_machines), np.zeros((n_machines, n_machines))
    A = np.block([[zeros, identity], [ties - np.diag(ties.sum(axis=1)), -identity]])
    half = scipy.linalg.expm(A * DT / 2)
    states = 1e-2 * rng.standard_normal((n_rows, n_machines)) @ half[:, n_machines:].T
    step = (half @ half).T
    for at in range(1, n_rows):
        states[at] += states[at - 1] @ step
    columns = [f"{q}_G{k + 1}" for q in ("delta", "omega") for k in range(n_machines)]
    return pd.DataFrame(states, np.arange(n_rows) * DT, columns)


def scaling_rows() -> Iterator[dict[str, Any]]:
    sizes = [(3, 10_000), (10, 10_000), (10, 100_000), (50, 10_000), (50, 100_000)]
    for n_machines, n_rows in [*sizes, (200, 10_000), (200, 100_000)]:
        frame = ring(n_machines, n_rows)
        figures = {"machines": n_machines, "rows": n_rows, "data, MB": frame.size * 8 / 1e6}
        for estimator in (RegressionTheoremA, StructuredA):
            tracemalloc.start()
            try:
                estimator().fit(frame)
            except ValueError:
                cost = "refused"
            else:
                cost = f"{tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB"
            tracemalloc.stop()
            if cost != "refused":
                seconds = _seconds(lambda e=estimator, f=frame: e().fit(f).state_matrix_, 1)
                cost = f"{seconds:.3g} s, {cost}"
            figures[estimator.__name__] = cost
        yield figures


def main() -> None:
    hour = centred(make_ieee39, 3600)
    rows = [
        *one_lag_rows(hour.iloc[:10_000].copy(), floors=3, speed_up=10),
        *one_lag_rows(centred(make_ieee145, 200), floors=2, speed_up=4),
        streaming_row(hour),
        tracking_row(hour),
        structured_row(),
    ]
    ours, theirs = generator_times(duration=600)
    rows.append(row("nonlinear 39-bus generator, 600 s", ours, "TOPS", theirs, "20 ×"))
    print("### Beside the peers\n")
    print(markdown_table(pd.DataFrame(rows)))
    print(
        "\nTOPS takes one Runge-Kutta step a frame. Over the 5 s after a line trips, without noise,"
        "\nthe relative error of the speeds is {:.1e} for skpmu and {:.1e} for TOPS, against"
        "\nTOPS at a tenth of that step.".format(*generator_errors())
    )
    print("\n### Time and peak memory of a fit\n")
    print(markdown_table(pd.DataFrame(scaling_rows())))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
