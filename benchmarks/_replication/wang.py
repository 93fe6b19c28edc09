"""Wang: the time constants of dynamic loads."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from _replication.page import Outcome, Paper, Study
from _replication.records import with_sensor_noise
from skpmu import LoadTauEstimator
from skpmu.datasets import make_ambient

METHODS = {"(22) and (23)": "variance", "Likelihood, the default": "likelihood"}
UNJUDGED = ("Likelihood, the default",)

# The paper's estimates: τ_g of each load, then τ_b.
TABLE_1 = [[0.9145, 2.9867, 0.2122], [4.7974, 6.9777, 0.7462]]
TABLE_3 = [
    [0.1225, 0.5860, 1.1086, 1.6924, 2.1323, 2.6130, 3.0715, 3.3004, 4.5080, 4.6636],
    [0.5277, 0.9831, 1.5325, 2.0559, 2.5784, 3.3522, 3.1273, 4.1105, 4.3084, 5.1723],
]
VOLTAGES = {"L5": 0.9952, "L6": 1.0126, "L8": 1.0155}

FASTEST = """This is the fastest load. In both tables the paper's estimate of it is some 0.025 s
longer than ours, as a backward Euler step of 0.05 s would make it. The paper gives neither solver
nor step, so this is a guess."""


def mean_error(tau: pd.DataFrame, truth: pd.DataFrame) -> float:
    return round(100 * float(np.abs(tau / truth - 1).to_numpy().mean()), 2)


def tau_rows(tau: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    rows = {
        f"τ_{kind[-1]} of {load}, truly {true:g} s": tau.at[load, kind]
        for (kind, load), true in truth.unstack().items()
    }
    return rows | {"mean error (%)": mean_error(tau, truth)}


def published(grid: str, table: list[list[float]]) -> dict[str, float]:
    truth = make_ambient(grid, duration=1, engine="linear", random_state=0).tau
    return tau_rows(pd.DataFrame(np.transpose(table), *truth.axes), truth)


def estimate(data: Bunch, frame: pd.DataFrame, method: str) -> pd.DataFrame:
    return LoadTauEstimator(data.noise_p, data.noise_q, method=method).fit(frame).tau_


def tables_1_and_2(seed: int) -> Outcome:
    data = make_ambient("wscc9_paper_load", duration=1000, random_state=seed)
    noisy = with_sensor_noise(data.frame, seed)
    outcome = {
        name: tau_rows(estimate(data, data.frame, method), data.tau)
        | {"Table II, mean error (%)": mean_error(estimate(data, noisy, method), data.tau)}
        for name, method in METHODS.items()
    }
    outcome["(22) and (23)"] |= {
        f"mean voltage of {load}": data.frame[f"vm_{load}"].mean() for load in VOLTAGES
    }
    return outcome


def table_3(seed: int) -> Outcome:
    data = make_ambient("ieee39_paper_load", duration=1000, random_state=seed)
    return {
        name: tau_rows(estimate(data, data.frame, method), data.tau)
        for name, method in METHODS.items()
    }


PAPER = Paper(
    "Wang",
    "Estimating Dynamic Load Parameters from Ambient PMU Measurements",
    "plot_wang_load_parameters.py",
    list,
    [
        Study(
            "Tables I and II: the 9-bus system",
            """`wscc9_paper_load`, nonlinear, 1000 s, noise levels of 0.05. The paper gives no rate;
            here it is 50 frames/s. Its load buses 1, 2 and 3 are L5, L6 and L8. Table II adds
            sensor noise of 0.001. Our copy of the paper lacks that table's numbers; the text calls
            them similar to those of Table I.""",
            tables_1_and_2,
            published("wscc9_paper_load", TABLE_1)
            | {f"mean voltage of {load}": value for load, value in VOLTAGES.items()},
            {
                ("τ_g of L8, truly 0.2 s",): FASTEST,
                ("mean error (%)",): """Equations (22) and (23) take the voltage as still. On this
                small system it gives way to the load, and every estimate comes out low. The
                paper's do so less.""",
            },
            unjudged=UNJUDGED,
        ),
        Study(
            "Table III: the 39-bus system",
            """`ieee39_paper_load`, otherwise as above. The paper gives no noise level for this
            system, so it is that of the 9-bus.""",
            table_3,
            published("ieee39_paper_load", TABLE_3),
            {("τ_g of L1, truly 0.1 s",): FASTEST},
            unjudged=UNJUDGED,
        ),
    ],
)
