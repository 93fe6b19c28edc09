"""Wang, Bialek and Turitsyn: the Jacobian and the damping from the covariance."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from _replication.page import Exact, Outcome, Paper, Study
from _replication.records import (
    SAMPLED,
    percent,
    points_at,
    sampled_and_euler,
    to_coi,
    with_sensor_noise,
    without_pmus,
)
from skpmu import DampingEstimator, LyapunovJacobian
from skpmu.datasets import make_ambient
from skpmu.grid import Grid, load_grid
from skpmu.metrics import matrix_difference

RATE, STEP = 10, 0.01
WSCC = load_grid("wscc9_paper")
WSCC_AFTER = WSCC.without_line(5, 7)
IEEE39 = load_grid("ieee39_paper")
IEEE39_AFTER = IEEE39.without_line(1, 2).without_line(2, 25)
STRESSED = load_grid("ieee39_paper_stability").without_line(2, 25).without_line(1, 39)
TABLE_1 = (12.25, 8.38, 10.02, 7.78, 7.89, 10.34, 7.92, 6.79, 13.61, 20.34)
PRINTED_36 = ((2.251, -0.748), (-0.804, 1.695))
TRUE_DAMPING = load_grid("ieee39_paper_damping").damping


def fit(frame: pd.DataFrame, grid: Grid, exact: bool = False) -> LyapunovJacobian:
    return LyapunovJacobian(grid.inertia, grid.damping, exact=exact, plain=True).fit(
        to_coi(frame, grid)
    )


def errors(frame: pd.DataFrame, grid: Grid, case: str) -> dict[str, float]:
    """The errors of (12) in J and in A."""
    model = fit(frame, grid)
    return {
        f"error in J{case} (%)": percent(model.jacobian_, grid.jacobian("coi")),
        f"error in A{case} (%)": percent(model.state_matrix_, grid.state_matrix("coi")),
    }


def stale_errors(before: Grid, after: Grid) -> list[float]:
    """The old network at the new angles against the truth: J, then A."""
    return [
        percent(before.jacobian("coi", angles=after.angles), after.jacobian("coi")),
        percent(before.state_matrix("coi", angles=after.angles), after.state_matrix("coi")),
    ]


def third_order_record(seed: int) -> Bunch:
    options = {"order": 3, "loads": "power", "engine": "linear"}
    return make_ambient("wscc9_paper_avr", duration=200, rate=RATE, random_state=seed, **options)


def exact() -> list[Exact]:
    stale = WSCC.jacobian("coi", angles=WSCC_AFTER.angles)
    third = third_order_record(0).jacobian.iloc[1:, 1:]
    return [
        Exact("(26), J", "8.053 1.240; 2.802 5.085", WSCC.jacobian("coi")),
        Exact("(30), stale J", "7.338 1.447; 2.831 4.527", stale),
        Exact("(31), J after the trip", "5.870 1.770; 4.001 4.291", WSCC_AFTER.jacobian("coi")),
        Exact("Example I, stale J and A (%)", "22.62 21.32", stale_errors(WSCC, WSCC_AFTER)),
        Exact("Example II, stale J and A (%)", "18.90 18.58", stale_errors(IEEE39, IEEE39_AFTER)),
        Exact("(37), third-order J", "2.285 -0.794; -0.805 1.838", third),
    ]


def example_1(seed: int) -> Outcome:
    def figures(frame: pd.DataFrame) -> dict[str, float]:
        before = frame.loc[:499.95]
        variances = 1e5 * to_coi(before, WSCC).var()
        rows = {
            "variance of δ₁ (10⁻⁵)": variances["delta_G1@coi"],
            "variance of ω₁ (10⁻⁵)": variances["omega_G1@coi"],
            **errors(before, WSCC, ", before"),
            **errors(frame.loc[510:], WSCC_AFTER, ", after"),
            "error in J by (41), after (%)": percent(
                fit(frame.loc[510:], WSCC_AFTER, exact=True).jacobian_, WSCC_AFTER.jacobian("coi")
            ),
        }
        for end in (500, 1000):
            window = frame.loc[end - 300 : end - 0.05]
            distance = percent(fit(window, WSCC).jacobian_, WSCC.jacobian("coi", angles=window))
            rows[f"Figure 2, distance to the model at {end} s (%)"] = distance
        return rows

    records = sampled_and_euler(
        WSCC, seed, STEP, duration=1000, rate=RATE, events={500: WSCC_AFTER}
    )
    return {name: figures(frame) for name, frame in records.items()}


def example_2(seed: int) -> Outcome:
    grid, truth = IEEE39_AFTER, IEEE39_AFTER.jacobian("coi")

    def locates(frame: pd.DataFrame, reference: str) -> bool:
        estimate = LyapunovJacobian(grid.inertia, exact=False, plain=True).fit(frame).jacobian_
        stale = IEEE39.jacobian(reference, angles=frame)
        return points_at(matrix_difference(estimate, stale), {"G1", "G8"})

    def figures(whole: pd.DataFrame) -> dict[str, float | bool]:
        frame = whole.iloc[: 500 * RATE]
        noisy, fewer = with_sensor_noise(frame, seed), without_pmus(frame, ["G9"])
        part = LyapunovJacobian(grid.inertia, exact=False, plain=True).fit(fewer).jacobian_
        rows = {
            **errors(frame, grid, ""),
            **errors(noisy, grid, ", sensor noise"),
            "error in J by (41) (%)": percent(fit(frame, grid, exact=True).jacobian_, truth),
            "error in the sub-matrix of J without G9 (%)": percent(part, grid.jacobian("G10")),
            "largest differences at G1 and G8": locates(to_coi(frame, grid), "coi"),
            "the same with sensor noise": locates(to_coi(noisy, grid), "coi"),
            "the same without G9": locates(fewer, "G10"),
        }
        for seconds in (10, 50, 200, 1000):
            estimate = fit(whole.iloc[: seconds * RATE], grid).jacobian_
            rows[f"Figure 6, error in J from {seconds} s (%)"] = percent(estimate, truth)
        return rows

    records = sampled_and_euler(grid, seed, STEP, duration=1000, rate=RATE)
    records |= sampled_and_euler(grid, seed, 2 * STEP, duration=1000, rate=RATE)
    return {name: figures(frame) for name, frame in records.items()}


def third_order(seed: int) -> Outcome:
    data = third_order_record(seed)
    model = LyapunovJacobian(data.inertia, data.damping, exact=False, plain=True).fit(data.frame)
    return {
        SAMPLED: {
            "error in J (%)": percent(model.jacobian_.iloc[1:, 1:], data.jacobian),
            "error in A (%)": percent(model.state_matrix_, data.state_matrix),
        }
    }


def error_of_printed_third_order() -> float:
    """The error in A over G2 and G3 that follows from the paper's own (36)."""
    data = third_order_record(0)
    truth = data.state_matrix.iloc[[1, 2, 4, 5], [1, 2, 4, 5]]
    estimate = truth.copy()
    estimate.iloc[2:, :2] = -np.array(PRINTED_36) / data.inertia.to_numpy()[1:, None]
    return percent(estimate, truth)


def table_1(seed: int) -> Outcome:
    options = {"duration": 500, "rate": RATE, "engine": "linear"}
    data = make_ambient("ieee39_paper_damping", random_state=seed, **options)

    def figures(seconds: int, exact: bool) -> dict[str, float]:
        model = DampingEstimator(data.inertia, data.noise, exact=exact, window=seconds, plain=True)
        return damping_rows(model.fit(data.frame).damping_)

    return {
        "(13), 500 s": figures(500, exact=False),
        "(13), 100 s": figures(100, exact=False),
        "(43), 500 s": figures(500, exact=True),
    }


def damping_rows(damping: pd.Series) -> dict[str, float]:
    rows = {f"D of {name}, truly {true:.2f}": damping[name] for name, true in TRUE_DAMPING.items()}
    return rows | {"mean error (%)": round(100 * (damping / TRUE_DAMPING - 1).abs().mean(), 2)}


def rightmost(matrix: pd.DataFrame) -> complex:
    """Of a referenced state matrix."""
    return complex(max(np.linalg.eigvals(matrix), key=np.real))


def critical_eigenvalue(seed: int) -> Outcome:
    sampled, euler = sampled_and_euler(STRESSED, seed, STEP, duration=500, rate=RATE).values()
    absolute = LyapunovJacobian(STRESSED.inertia, STRESSED.damping, exact=False, plain=True).fit(
        sampled
    )
    found = {
        "The paper's model, Euler": rightmost(fit(euler, STRESSED).state_matrix_),
        "Swing equations": rightmost(fit(sampled, STRESSED).state_matrix_),
        "Swing equations, absolute frame": max(absolute.modes_["eigenvalue"], key=np.real),
    }
    return {
        name: {"critical eigenvalue (1/s)": value.real, "it is real": bool(value.imag == 0)}
        for name, value in found.items()
    }


def two_models(results: pd.DataFrame) -> str:
    papers = rightmost(STRESSED.state_matrix("coi", papers=True)).real
    swing = rightmost(STRESSED.state_matrix("coi", keep_speed=True)).real
    return f"""The true value is {papers:.3f} in the paper's centre-of-inertia model and
    {swing:.3f} in the swing equations. D/M differs between these machines, so that model is not an
    exact reduction, and it overstates the margin."""


EXAMPLE_2 = {
    "error in J (%)": 4.10,
    "error in A (%)": 4.20,
    "error in J, sensor noise (%)": 5.97,
    "error in A, sensor noise (%)": 5.96,
}
PUBLISHED_TABLE_1 = damping_rows(pd.Series(TABLE_1, TRUE_DAMPING.index))

PAPER = Paper(
    "Wang, Bialek and Turitsyn",
    "PMU-Based Estimation of Dynamic State Jacobian Matrix and Dynamic System State Matrix in "
    "Ambient Conditions",
    "plot_wang_bialek_turitsyn_jacobian.py",
    exact,
    [
        Study(
            "Example I: the 9-bus system",
            """`wscc9_paper`, 10 frames/s, σ = 0.01, equation (12) about the centre of inertia, on
            0 to 500 s and 510 to 1000 s. Line 5-7 trips at 500 s: the printed line, 3-9, would
            island a machine, and 5-7 gives the printed matrices.""",
            example_1,
            {
                "variance of δ₁ (10⁻⁵)": 0.355,
                "variance of ω₁ (10⁻⁵)": 3.55,
                "error in J, before (%)": 3.32,
                "error in A, before (%)": 4.35,
                "error in J, after (%)": 5.15,
                "error in A, after (%)": 3.86,
            },
            {
                ("error in J, after (%)", "error in A, after (%)"): """After the trip (12) scatters
                widely, and the paper's draw is among the best. Equation (41) is steadier."""
            },
        ),
        Study(
            "Examples II and III, sensor noise and window length",
            """`ieee39_paper` without lines 1-2 and 2-25, 500 s, otherwise as above. Sensor noise
            is 0.001 on every angle and speed. Without G9 the reference is G10.""",
            example_2,
            EXAMPLE_2,
            {
                tuple(EXAMPLE_2): """An Euler step makes the fast modes swing wider, which lowers
                the error and drowns the sensor noise. The paper states neither its step nor the
                length of this record. Its figures fall between those of the two steps, and near
                those of the shorter step on 1000 s, so we cannot say which it used."""
            },
        ),
        Study(
            "Third-order machines",
            """`wscc9_paper_avr` with voltage regulators and constant-power loads, 200 s. As in
            (37), J is the block of G2 and G3 over absolute angles. A is over angles and speeds.""",
            third_order,
            {"error in J (%)": 4.93, "error in A (%)": 1.04},
            {
                ("error in A (%)",): f"""The paper's own (36) gives
                {error_of_printed_third_order():.1f} % over angles and speeds. Its A must hold
                further states or other units, which it does not list."""
            },
        ),
        Study(
            "Table I: damping",
            "`ieee39_paper_damping`, 10 frames/s, σ = 0.01, absolute speeds.",
            table_1,
            PUBLISHED_TABLE_1,
            {
                tuple(PUBLISHED_TABLE_1): """The paper's estimates scatter like those of a record of
                about 100 s. It names 500 s for its examples in general, and no length here."""
            },
            unjudged=("(43), 500 s",),
        ),
        Study(
            "The critical eigenvalue",
            """`ieee39_paper_stability` without lines 2-25 and 1-39, 500 s, equation (12). The
            paper's text gives no number: it says that the eigenvalue is real and well
            approximated.""",
            critical_eigenvalue,
            remark=two_models,
        ),
    ],
)
