"""Wang and Turitsyn: the Jacobian before and after a reactance triples."""

import numpy as np
import pandas as pd

from _replication.page import Exact, Outcome, Paper, Study
from _replication.records import percent, sampled_and_euler, to_coi
from _replication.wang_bialek_turitsyn import WSCC, errors, stale_errors

AFTER = WSCC.with_reactance({"G1": 0.1824})
INERTIA = WSCC.inertia.to_numpy()[:2]
PRINTED_ESTIMATE = np.array([[7.806, 1.192], [2.642, 5.214]])


def exact() -> list[Exact]:
    stale = WSCC.jacobian("coi", angles=AFTER.angles)
    in_j, in_a = stale_errors(WSCC, AFTER)
    moved = """The printed (28) fits angles about 0.01 rad from the equilibrium, so it may have been
    taken at one noisy sample."""
    return [
        Exact("(23), J", "8.053 1.240; 2.802 5.085", WSCC.jacobian("coi")),
        Exact("(27), stale J", "8.171 1.239; 2.810 5.150", stale),
        Exact("(28), J after", "5.950 0.968; 3.885 5.168", AFTER.jacobian("coi"), moved),
        Exact("stale J (%)", "28.13", in_j, "It is measured against (28)."),
        Exact("stale A (%)", "22.37", in_a),
    ]


def error_of_printed_estimate() -> float:
    """The error in A that follows from the paper's own (24)."""
    truth = WSCC.state_matrix("coi")
    estimate = truth.copy()
    estimate.iloc[2:, :2] = -PRINTED_ESTIMATE / INERTIA[:, None]
    return percent(estimate, truth)


def reactance_change(seed: int) -> Outcome:
    def figures(frame: pd.DataFrame) -> dict[str, float]:
        before = frame.loc[:299.995]
        variances = 1e4 * to_coi(before, WSCC).var()
        return {
            "variance of ω₁ (10⁻⁴)": variances["omega_G1@coi"],
            "variance of ω₂ (10⁻⁴)": variances["omega_G2@coi"],
            **errors(before, WSCC, ", before"),
            **errors(frame.loc[310:], AFTER, ", after"),
        }

    # Equations (18) and (19) put the noise straight into the two referenced speeds.
    coi_input = np.vstack([np.zeros((2, 2)), np.diag(0.01 / INERTIA)])
    options = {"duration": 610, "rate": 100, "power_noise": 0.01, "events": {300: AFTER}}
    records = sampled_and_euler(WSCC, seed, 0.01, coi_input=coi_input, **options)
    return {name: figures(frame) for name, frame in records.items()}


PAPER = Paper(
    "Wang and Turitsyn",
    "PMU-Based Estimation of Dynamic State Jacobian Matrix",
    "plot_wang_turitsyn_reactance.py",
    exact,
    [
        Study(
            "The reactance of G1 triples",
            """`wscc9_paper`, power noise of 0.01 p.u., equation (15) on 300 s before and after the
            change. The paper gives no rate; its event at 300.01 s suggests 100 frames/s.""",
            reactance_change,
            {
                "variance of ω₁ (10⁻⁴)": 1.23,
                "variance of ω₂ (10⁻⁴)": 5.14,
                "error in J, before (%)": 3.25,
                "error in A, before (%)": 0.34,
                "error in J, after (%)": 4.45,
                "error in A, after (%)": 5.33,
            },
            {
                ("variance of ω₁ (10⁻⁴)", "variance of ω₂ (10⁻⁴)"): """The paper's (18) and (19)
                add the noise to the two referenced speeds, as the Euler column does. In the sampled
                record it acts on the three machines, and part of it moves the centre.""",
                ("error in A, before (%)",): f"""Probably a slipped decimal point: the paper's own
                estimate (24) gives {error_of_printed_estimate():.1f} %.""",
            },
        )
    ],
)
