"""Sheng and Wang: the state matrix by the regression theorem, online."""

import numpy as np
import pandas as pd

from _replication.page import Exact, Outcome, Paper, Study
from _replication.records import (
    percent,
    points_at,
    sampled_and_euler,
    to_coi,
    with_sensor_noise,
    without_pmus,
)
from _replication.wang_bialek_turitsyn import IEEE39, WSCC, fit, stale_errors
from skpmu import RegressionTheoremA
from skpmu.datasets import make_ambient, make_ieee145
from skpmu.frame import change_reference
from skpmu.grid import Grid, load_grid

RATE, STEP = 50, 0.02
ALPHA = 1 / (200 * RATE)
TRIP = 400
IEEE39_AFTER = IEEE39.without_line(22, 23)
IEEE145 = load_grid("ieee145").with_damping(load_grid("ieee145").inertia)
RECOVERY = "time to recover (s)"
FIXED, NOTICED, ANNOUNCED = "Fixed α", "Adaptive α, self-noticed", "Adaptive α, announced"


def recursive(frame: pd.DataFrame, beta: float = 200, w: float = 2) -> RegressionTheoremA:
    """Algorithm 1 as it stands at the end of the frame."""
    return RegressionTheoremA(ALPHA, adaptive=True, beta=beta, w=w, plain=True).fit(frame)


def exact() -> list[Exact]:
    in_145 = stale_errors(IEEE145, IEEE145.without_line(117, 118))[1]
    block = WSCC.state_matrix("coi").iloc[2:, :2]
    return [
        Exact("(30), lower left of A", "-12.84 -1.98; -8.25 -14.98", block),
        Exact("Example II, stale A (%)", "17.90", stale_errors(IEEE39, IEEE39_AFTER)[1]),
        Exact("Example IV, stale A (%)", "25", in_145),
    ]


def example_1(seed: int) -> Outcome:
    truth = WSCC.state_matrix("coi")

    def figures(frame: pd.DataFrame) -> dict[str, float]:
        estimate = RegressionTheoremA(plain=True).fit(to_coi(frame, WSCC)).state_matrix_
        return {
            "error in A (%)": percent(estimate, truth),
            "error in A by (34) (%)": percent(fit(frame, WSCC, exact=True).state_matrix_, truth),
            "variance of ω₁ (10⁻⁵)": 1e5 * to_coi(frame, WSCC)["omega_G1@coi"].var(),
            "entry (1, 1) of the estimate, truly 0": estimate.iloc[0, 0],
        }

    records = sampled_and_euler(WSCC, seed, STEP, duration=200, rate=RATE)
    return {name: figures(frame) for name, frame in records.items()}


def example_2(seed: int) -> Outcome:
    truth = IEEE39_AFTER.state_matrix("coi")

    def locates(frame: pd.DataFrame, reference: str) -> bool:
        stale = IEEE39.state_matrix(reference, angles=frame.loc[1000:])
        estimate = recursive(frame).state_matrix_
        return points_at(estimate - stale.loc[estimate.index, estimate.columns], {"G6", "G7"})

    def distance(frame: pd.DataFrame, reference: str, end: int) -> float:
        frame = frame.loc[: end - STEP / 2]
        model = IEEE39.state_matrix(reference, angles=frame.loc[end - 200 :])
        return percent(recursive(frame).state_matrix_, model)

    def figures(frame: pd.DataFrame) -> dict[str, float | bool]:
        clean, noisy = to_coi(frame, IEEE39), to_coi(with_sensor_noise(frame, seed), IEEE39)
        fewer = without_pmus(frame, ["G3", "G9"])
        estimates = {
            "error in A on 410 to 1200 s (%)": RegressionTheoremA(plain=True).fit(clean.loc[410:]),
            "recursive error at 1200 s (%)": recursive(clean),
            "the same with sensor noise (%)": recursive(noisy),
        }
        for seconds in (10, 50, 200):
            model = RegressionTheoremA(window=seconds, plain=True).fit(clean)
            estimates[f"Figure 5, error from {seconds} s (%)"] = model
        return {
            **{row: percent(model.state_matrix_, truth) for row, model in estimates.items()},
            "distance to the model at 400 s (%)": distance(clean, "coi", TRIP),
            "distance to the model at 1200 s (%)": distance(clean, "coi", 1200),
            "without G3 and G9, distance at 400 s (%)": distance(fewer, "G10", TRIP),
            "without G3 and G9, distance at 1200 s (%)": distance(fewer, "G10", 1200),
            "largest differences at G6 and G7": locates(clean, "coi"),
            "largest there with sensor noise": locates(noisy, "coi"),
            "largest there without G3 and G9": locates(fewer, "G10"),
        }

    options = {"duration": 1200, "rate": RATE, "events": {TRIP: IEEE39_AFTER}}
    records = sampled_and_euler(IEEE39, seed, STEP, **options)
    return {name: figures(frame) for name, frame in records.items()}


def streamed_errors(
    model: RegressionTheoremA, frame: pd.DataFrame, step: int, announce: bool
) -> pd.Series:
    """The error in per cent every `step` seconds from 200 s on, against the grid of the time."""
    truths = [grid.state_matrix("coi") for grid in (IEEE39, IEEE39_AFTER)]
    errors, start = {}, 0
    for end in range(200, len(frame) // RATE + 1, step):
        model.partial_fit(frame.iloc[start * RATE : end * RATE])
        errors[end], start = percent(model.state_matrix_, truths[end > TRIP]), end
        if announce and end == TRIP:
            model.announce_change()
    return pd.Series(errors)


def recovery(seed: int, step: int = 10, duration: int = 2400) -> Outcome:
    options = {"duration": duration, "rate": RATE, "events": {TRIP: IEEE39_AFTER}}
    data = make_ambient(IEEE39, engine="linear", random_state=seed, **options)
    models = {
        FIXED: RegressionTheoremA(ALPHA, plain=True),
        NOTICED: RegressionTheoremA(ALPHA, adaptive=True, plain=True),
        ANNOUNCED: RegressionTheoremA(ALPHA, adaptive=True, detect_changes=False, plain=True),
    }
    frame, outcome = to_coi(data.frame, IEEE39), {}
    for name, model in models.items():
        errors = streamed_errors(model, frame, step, announce=name == ANNOUNCED)
        earlier, later = errors.loc[:TRIP].mean(), errors.loc[TRIP + 1 :]
        outcome[name] = {
            "error before the trip (%)": earlier,
            "error 200 s after it (%)": later[TRIP + 200],
            "error in the last 200 s (%)": later.loc[duration - 200 :].mean(),
            RECOVERY: float(later.index[later <= earlier].min()) - TRIP,
        }
    changes = models[NOTICED].change_times_
    outcome[NOTICED] |= {
        "delay in noticing (s)": changes[changes >= TRIP].min() - TRIP,
        "no other change noticed": len(changes) == 1,
    }
    return outcome


def sooner(results: pd.DataFrame) -> str:
    fixed, adaptive = results[FIXED, RECOVERY], results[NOTICED, RECOVERY]
    return f"""The median time to recover is **{adaptive.median():.0f} s** with the self-noticed
    adaptive α and **{fixed.median():.0f} s** with the fixed one. The adaptive α is sooner in
    {(adaptive < fixed).sum()} of {len(results)} seeds."""


def higher_order(seed: int) -> Outcome:
    def figures(grid: Grid, order: int) -> dict[str, float | bool]:
        options = {"duration": 1000, "order": order, "events": {300: grid.without_line(7, 8)}}
        data = make_ambient(grid, engine="linear", random_state=seed, **options)
        frame = to_coi(data.frame, grid)
        before, after = recursive(frame.loc[:299.99], 10, 0.2), recursive(frame, 10, 0.2)
        old, new = (
            change_reference(stretch.state_matrix, "coi", grid.inertia).iloc[2:, :2]
            for stretch in data.stretches
        )
        return {
            "error at 300 s (%)": percent(before.state_matrix_.iloc[2:, :2], old),
            "error at 1000 s (%)": percent(after.state_matrix_.iloc[2:, :2], new),
            "distance to the old matrix at 1000 s (%)": percent(
                after.state_matrix_.iloc[2:, :2], old
            ),
            "trip noticed within 2 s": any(300 <= time < 302 for time in after.change_times_),
        }

    return {
        "Third order, regulators": figures(load_grid("wscc9_paper_avr"), 3),
        "Fourth order, regulators": figures(load_grid("wscc9_paper_avr"), 4),
        "Fourth order, governors too": figures(load_grid("wscc9"), 4),
    }


def fourth_order_bias(results: pd.DataFrame) -> str:
    third, fourth, _ = results.xs("error at 1000 s (%)", axis=1, level=1).median()
    return f"""**We do not find that loss small**: the error goes from {third:.1f} % to
    {fourth:.0f} %, with or without governors. The fourth state, the q-axis winding, moves as fast
    as the rotors swing and is not measured, so it biases the estimate. The trip shows all the
    same."""


def example_4(seed: int) -> Outcome:
    def figures(grid: Grid) -> dict[str, float]:
        after = grid.without_line(117, 118)
        data = make_ieee145(grid, duration=1200, events={TRIP: after}, random_state=seed)
        model, truth = recursive(to_coi(data.frame, grid), 200, 0.3), after.state_matrix("coi")
        foreseen = np.linalg.norm(model.standard_errors_) / np.linalg.norm(truth)
        return {
            "error in A at 1200 s (%)": percent(model.state_matrix_, truth),
            "the error that its standard errors foresee (%)": float(100 * foreseen),
        }

    return {"D = M": figures(IEEE145), "`ieee145_pst`": figures(load_grid("ieee145_pst"))}


EXAMPLE_2 = {"error in A on 410 to 1200 s (%)": 2.72, "distance to the model at 400 s (%)": 3}

PAPER = Paper(
    "Sheng and Wang",
    "Online Measurement-Based Estimation of Dynamic System State Matrix in Ambient Conditions",
    "plot_sheng_wang_online.py",
    exact,
    [
        Study(
            "Example I: the 9-bus system",
            "`wscc9_paper`, 200 s at 50 frames/s, σ = 0.01, about the centre of inertia.",
            example_1,
            {
                "error in A (%)": 4.25,
                "error in A by (34) (%)": 3.73,
                "variance of ω₁ (10⁻⁵)": 4.31,
                "entry (1, 1) of the estimate, truly 0": 0.139,
            },
            {
                ("variance of ω₁ (10⁻⁵)", "entry (1, 1) of the estimate, truly 0"): """These two
                point to data made by Euler steps of one frame. The logarithm of such a
                step has J Δt / (2 M) in its upper left block, where sampled data give zero."""
            },
        ),
        Study(
            "Examples II and III, sensor noise and window length",
            """`ieee39_paper`; line 22-23 trips at 400 s. The recursive estimate has a memory of
            200 s, β = 200 and w = 2, and notices the trip by itself. Sensor noise is 0.001. Without
            G3 and G9 the reference is G10. The paper gives the distance at 400 s as "around 3 %",
            and calls the effect of sensor noise slight.""",
            example_2,
            EXAMPLE_2,
            {
                tuple(EXAMPLE_2): """The Euler step again. It leaves the fastest modes nearly
                undamped, and their wide swings sharpen the estimate. They also hide the sensor
                noise, which on sampled data doubles the error."""
            },
        ),
        Study(
            "Recovery after the trip",
            """The same trip in a sampled record of 2400 s, streamed through `partial_fit` and read
            every 10 s. The estimate has recovered when its error first falls to its own mean over
            the 200 s before the trip.""",
            recovery,
            remark=sooner,
        ),
        Study(
            "Higher-order machines",
            """Line 7-8 of the 9-bus system trips at 300 s; β = 10 and w = 0.2. The errors are those
            of the lower left block of A, against the model with its other states held. The first
            two columns are `wscc9_paper_avr`. The paper's governors are not published, so the last
            is the textbook `wscc9`. Its text has no numbers here: it reports a small loss of
            accuracy at fourth order.""",
            higher_order,
            remark=fourth_order_bias,
        ),
        Study(
            "Example IV: the 145-bus system",
            """Nonlinear, seeds 0 to 4. Line 117-118 trips at 400 s; β = 200 and w = 0.3. The paper
            gives neither damping nor noise, and its error as "≈ 8 %". Here σ = 0.001, as 0.01 makes
            machines slip poles.""",
            example_4,
            {"error in A at 1200 s (%)": 8},
            {
                ("error in A at 1200 s (%)",): """The error is sampling error, as the standard
                errors show, and it falls with the damping, which the paper does not give.
                `ieee145_pst` has its own, much lighter than D = M."""
            },
            n_seeds=5,
        ),
    ],
)
