"""The sections on the grid's model: its topology, inertias and state matrix."""

from typing import Any

import pandas as pd

from skpmu.analysis import Analysis
from skpmu.analysis._topology import FALSE_ALARM_RATE
from skpmu.frame._channels import QUANTITY_WORDS, joined, parse_channel
from skpmu.report._document import Block, Table
from skpmu.report._wording import switching_name
from skpmu.report._words import RecordClock, number


def topology_blocks(result: dict[str, Any] | None, clock: RecordClock) -> list[Block]:
    if result is None:
        return []
    grid, p_value = result["grid"], result["p_value"]
    if p_value is None:
        return [f"The grid {grid} was not checked. {result['reason']}"]
    chance = f"p = {p_value:.2g}" if p_value > 1e-9 else "p < 1e-9"
    text = (
        f"No change from the grid {grid} is seen ({chance}; a change is reported under "
        f"{FALSE_ALARM_RATE:g})."
    )
    if result["changed"]:
        since = "".join(f" from about {clock.moment(time, 0)} on" for time in result["onsets"][:1])
        text = f"The grid {grid} does not fit the record{since} ({chance})."
        if (machines := result["machines"]) is not None and len(machines):
            text += f" The machines nearest the change are {joined(machines['machine'])}."
        text += " Wrong data in the grid can also cause a misfit."
    blocks: list[Block] = list(filter(None, [text, result["caveat"]]))
    if (lines := result["lines"]) is not None and len(lines):
        rows = [
            [f"{line.from_bus}-{line.to_bus}", str(line.circuit), f"{line.probability:.2f}"]
            for line in lines.itertuples()
        ]
        blocks.append("If one line has switched, the likeliest are:")
        blocks.append(Table(["line", "circuit", "probability"], rows, "<>>"))
    if (events := result["events"]) is not None and len(events):
        rows = [
            [
                clock.moment(row["time"], 2),
                switching_name(row, row["kind"]),
                f"{row['probability']:.2f}",
            ]
            for _, row in events.iterrows()
        ]
        blocks.append(Table(["time", "event", "probability"], rows, "><>"))
    return blocks


def inertia_blocks(table: pd.DataFrame | None) -> list[Block]:
    if table is None or table.empty:
        return []
    about = "From each machine's own phasors, on the system base."
    names = [name if name == site else f"{site} ({name})" for name, site in table["site"].items()]
    pairs = list(zip(names, table.itertuples(), strict=True))
    if table["H"].isna().all():
        rows = [[name, f"{row.M:.4g}", f"{row.M_se:.2g}"] for name, row in pairs]
        headings = ["machine", "M (p.u. per rad/s²)", "standard error"]
        return [f"{about} H needs the nominal frequency.", Table(headings, rows, "<>>")]
    headings = ["machine", "H (s)", "95 % interval (s)", "H in the grid (s)"]
    rows = [
        [name, f"{row.H:.4g}", f"{row.H_low:.4g} to {row.H_high:.4g}", number(row.H_grid, ".4g")]
        for name, row in pairs
    ]
    n = 3 + bool(table["H_grid"].notna().any())
    total = f"{about} Together they have H = {table['H'].sum():.4g} s."
    return [total, Table(headings[:n], [row[:n] for row in rows], "<>>>"[:n])]


def matrix_blocks(analysis: Analysis, most_states: int) -> list[Block]:
    if (matrix := analysis.state_matrix) is None:
        return [f"None is offered. {analysis.no_state_matrix_reason}"]
    states, caveat = matrix["states"], matrix["caveat"] or ""
    if matrix["estimator"] == "HybridA":
        hidden = f"The grid's model stands in for {joined(matrix['unmeasured'])}, without a PMU."
        summary = (
            f"A in dx/dt = A x has {len(states)} states: each machine's angle, speed and controls, "
            "learnt from its phasors and joined by the grid's network (HybridA). The JSON has it."
        )
        return list(filter(None, [summary, hidden * bool(matrix["unmeasured"]), caveat]))
    summary = (
        f"A in dx/dt = A x has {len(states)} states, in rad and rad/s, and takes these machines "
        f"for the whole system. Its sampling error is about {100 * matrix['sampling_error']:.1f} % "
        f"of its norm. {caveat}"
    ).rstrip()
    blocks: list[Block] = [f"{summary} It is too large to show; the JSON has it."]
    if len(states) <= most_states:
        names = [
            f"{QUANTITY_WORDS[c.quantity].split()[-1]} {c.site}"
            for c in map(parse_channel, states)
            if c
        ]
        rows = [
            [name, *(f"{value:z.2f}" for value in row)]
            for name, state, row in zip(names, states, matrix["values"], strict=True)
            if state.startswith("omega_")
        ]
        table = Table(["rate of", *names], rows, "<" + ">" * len(states))
        blocks = [f"{summary} The rows of the speeds are:", table]
    if (dampings := matrix["damping"]) is not None:
        rows = [
            [name, f"{d:.4g}", f"{matrix['damping_se'][name]:.2g}"] for name, d in dampings.items()
        ]
        blocks.append(Table(["machine", "damping (p.u. per rad/s)", "standard error"], rows, "<>>"))
    return blocks
