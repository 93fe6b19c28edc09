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
from _neighbours import make_neighbours
from _tops_peer import generator_errors, generator_times
from deeptime.decomposition import DMD as DeeptimeDMD
from pydmd import DMD as PyDMD
from statsmodels.tsa.api import VAR
from threadpoolctl import threadpool_limits

from skpmu import RegressionTheoremA, StructuredA
from skpmu.datasets import make_ieee39, make_ieee145
from skpmu.metrics import relative_error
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


def row(work: str, ours: float, peer: str, theirs: float) -> dict[str, Any]:
    ratio = f"{ours / theirs:.2f} × its time" if ours > theirs else f"{theirs / ours:.1f} × faster"
    times = {"skpmu, ms": f"{ours * 1e3:.4g}", "peer": peer, "peer, ms": f"{theirs * 1e3:.4g}"}
    return {"work": work, **times, "skpmu is": ratio}


def one_lag_rows(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    values = frame.to_numpy()
    peers = {"statsmodels": by_statsmodels, "deeptime": by_deeptime, "PyDMD": by_pydmd}

    def fit() -> pd.DataFrame:
        return RegressionTheoremA().fit(frame).state_matrix_

    if not relative_error(fit(), by_statsmodels(values)) < 1e-6:
        raise RuntimeError("skpmu and statsmodels disagree, so their times cannot be compared.")
    name = f"one-lag fit, {values.shape[1]} states"
    for peer, method in peers.items():
        ours, theirs = timed(fit, lambda method=method: method(values), rounds=5)
        yield row(name, ours, peer, theirs)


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

    ours, theirs = timed(in_chunks, by_recursion, rounds=3)
    return row("streaming, a one-second chunk", ours / 10, "per-frame recursion", theirs / 10)


def window_row(sensor_noise: float) -> dict[str, Any]:
    """A window of 600 s moves on by a second, twenty times."""
    frame = make_ieee39(
        duration=621, engine="linear", sensor_noise=sensor_noise, random_state=0
    ).frame
    model = (
        RegressionTheoremA(window=600)
        .fit(frame.iloc[:30_000])
        .partial_fit(frame.iloc[30_000:30_050])
    )
    chunks = iter(frame.iloc[at : at + 50] for at in range(30_050, len(frame), 50))
    ours = _seconds(lambda: model.partial_fit(next(chunks)).state_matrix_, 20)
    theirs = _seconds(lambda: RegressionTheoremA(window=600).fit(frame).state_matrix_, 5)
    sensors = "noisy" if sensor_noise else "clean"
    return row(f"a window of 600 s slides by 1 s, {sensors}", ours, "its own refit", theirs)


def structured_row() -> dict[str, Any]:
    data = make_ieee39(duration=600, random_state=0)
    frame = CenterOfInertia(data.inertia).fit_transform(data.frame)
    ours, theirs = timed(
        lambda: StructuredA(data.inertia).fit(frame).standard_errors_,
        lambda: by_statsmodels(frame.to_numpy()),
        rounds=7,
    )
    return row("StructuredA, 39-bus, 600 s", ours, "statsmodels", theirs)


def cost_of(work: Work) -> tuple[float, int]:
    """Seconds, and peak megabytes. Tracing slows only short works, which are timed again."""
    tracemalloc.start()
    seconds = _seconds(work, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds if seconds > 10 else _seconds(work, 1), round(peak / 1e6)


def scaling_row(n_machines: int) -> dict[str, Any]:
    data = make_neighbours(n_machines, seed=0)
    centred_values = CenterOfInertia(data.inertia).fit_transform(data.frame).to_numpy()
    works = {
        "RegressionTheoremA": lambda: RegressionTheoremA().fit(data.frame).state_matrix_,
        "StructuredA": lambda: StructuredA(data.inertia).fit(data.frame).standard_errors_,
    }
    figures = {"machines": n_machines, "data, MB": round(data.frame.size * 8 / 1e6, 1)}
    for name, work in works.items():
        figures[f"{name}, s"], figures[f"{name}, MB"] = cost_of(work)
    peer = _seconds(lambda: by_statsmodels(centred_values), 1)
    return figures | {"StructuredA over statsmodels": figures["StructuredA, s"] / peer}


def steepest_growth(table: pd.DataFrame, column: str) -> float:
    """The largest power of the number of machines between one row and the next."""
    return float(np.max(np.diff(np.log(table[column])) / np.diff(np.log(table["machines"]))))


def main() -> None:
    frame = centred(make_ieee39, 220)
    rows = [
        *one_lag_rows(frame.iloc[:10_000].copy()),
        *one_lag_rows(centred(make_ieee145, 200)),
        streaming_row(frame),
        window_row(0.0),
        window_row(1e-3),
        structured_row(),
    ]
    ours, theirs = generator_times(duration=120)
    rows.append(row("nonlinear 39-bus generator, 120 s", ours, "TOPS", theirs))
    print(
        "# Speed\n\nFrom `python benchmarks/speed.py`: CPU time, in one process with one thread.\n"
    )
    print("## Beside the peers\n")
    print(
        "The one-lag fit is `RegressionTheoremA` on 200 s at 50 frames/s. statsmodels is its"
        "\nVAR(1), then `logm`. The times of `StructuredA` include its standard errors.\n"
    )
    print(markdown_table(pd.DataFrame(rows)))
    print(
        "\nTOPS takes one Runge-Kutta step a frame. Over the 5 s after a line trips, without noise,"
        "\nthe relative error of the speeds is {:.1e} for skpmu and {:.1e} for TOPS, against"
        "\nTOPS at a tenth of that step.".format(*generator_errors())
    )
    print("\n## Time and peak memory of a fit\n")
    print("Machines tied mostly to their neighbours, 600 s at 30 frames/s.\n")
    table = pd.DataFrame(map(scaling_row, (3, 10, 50, 100, 200)))
    print(markdown_table(table.astype({"StructuredA, MB": str})))
    powers = [steepest_growth(table, f"StructuredA, {unit}") for unit in ("s", "MB")]
    print(
        "\nBetween any two rows, the time of `StructuredA` grows at most as the power {:.1f} of the"
        "\nnumber of machines, and its memory as the power {:.1f}.".format(*powers)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
