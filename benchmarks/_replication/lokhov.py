"""Lokhov et al.: maximum likelihood, constrained (CML) and thresholded (UML)."""

import numpy as np
import pandas as pd

from _replication.page import Outcome, Paper, Study
from _replication.records import SETTLING, euler_path, percent
from skpmu import MaxLikelihoodA
from skpmu.datasets import make_ieee39

RATE = 60
LOGARITHM = "Sampled, logarithm"
TEN, TWENTY = (f"CML, 3 cycles, {minutes} min: error (%)" for minutes in (10, 20))
CASES = [("CML", 3, 10), ("CML", 3, 20), ("UML", 3, 10), ("UML", 3, 20), ("CML", 3, 1)]
CASES += [("CML", 1, 10), ("CML", 1, 20), ("UML", 1, 10), ("CML", 6, 10)]


def figures_3_and_4(seed: int) -> Outcome:
    options = {"duration": 1200, "rate": RATE, "power_noise": 0.01, "engine": "linear"}
    data = make_ieee39(random_state=seed, **options)
    truth, n_rows = data.state_matrix, len(data.frame)
    path = euler_path(
        *(truth.to_numpy(), data.input_matrix.to_numpy(), np.zeros(len(truth))),
        *(n_rows + round(SETTLING * RATE), 1 / RATE, np.random.default_rng([seed, 2])),
    )
    euler = pd.DataFrame(path[-n_rows:], *data.frame.axes)

    def figures(frame: pd.DataFrame, discretization: str) -> dict[str, float]:
        fits = {
            f"{name}, {cycles} cycle{'s' * (cycles > 1)}, {minutes} min: error (%)": MaxLikelihoodA(
                known_zeros=truth == 0,
                threshold=name == "UML",
                discretization="log" if discretization == "log" else "euler",
                plain=True,
            ).fit(frame.iloc[: minutes * 60 * RATE : cycles])
            for name, cycles, minutes in CASES
        }
        rows = {row: percent(model.state_matrix_, truth) for row, model in fits.items()}
        real_parts = fits[TEN].modes_["eigenvalue"].to_numpy().real
        true = data.modes["eigenvalue"].to_numpy().real
        return rows | {
            f"Figure 4, rightmost real part, truly {true.max():.3g}": real_parts.max(),
            f"Figure 4, real part of the fastest mode, truly {true[-1]:.3g}": real_parts[-1],
        }

    return {
        "Euler data, (12)": figures(euler, "euler"),
        "Sampled, (12)": figures(data.frame, "euler"),
        LOGARITHM: figures(data.frame, "log"),
    }


PAPER = Paper(
    "Lokhov, Vuffray, Shemetov, Deka and Chertkov",
    "Online Learning of Power Transmission Dynamics",
    "plot_lokhov_likelihood.py",
    list,
    [
        Study(
            "Figures 3 and 4",
            """`ieee39_paper` with power noise of 0.01 p.u., over absolute angles. The paper's data
            take Euler steps of one cycle, and every few are kept. CML holds all the zeros of A, and
            UML sets them after a free fit. Figure 4 is CML on 10 min at 3 cycles. The published
            figures are means of 50 runs on machine data that the paper does not give, so they
            compare in kind only.""",
            figures_3_and_4,
            {TEN: 2.5, TWENTY: 1.75},
            {
                (TEN, TWENTY): """Equation (12) has a bias once its step is longer than the data's
                own, and the bias grows with the machines' frequencies and D/M. Here it rules at 3
                cycles, and makes CML worse than UML. The paper's two figures fall as the root of
                the length, so its machines leave little of it. At 1 cycle there is none, and the
                errors are of the published size."""
            },
            unjudged=(LOGARITHM,),
        )
    ],
)
