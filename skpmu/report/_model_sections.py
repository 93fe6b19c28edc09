"""The sections on the grid's model: its topology, inertias and state matrix."""

import pandas as pd

from skpmu.hybrid import HybridA
from skpmu.report._document import Block, Table
from skpmu.report._findings import event_name
from skpmu.report._matrix import MatrixResult, sampling_error
from skpmu.report._messages import with_flags
from skpmu.report._topology import FALSE_ALARM_RATE, TopologyResult
from skpmu.report._words import joined


def topology_blocks(result: TopologyResult | None) -> list[Block]:
    if result is None:
        return []
    if result.p_value is None:
        return [f"The grid {result.grid} was not checked. {with_flags(result.reason or '')}"]
    p_value = f"p = {result.p_value:.2g}" if result.p_value > 1e-9 else "p < 1e-9"
    blocks: list[Block] = [
        f"No change from the grid {result.grid} is seen ({p_value}; a change is reported under "
        f"{FALSE_ALARM_RATE:g})."
    ]
    if result.changed:
        since = f" from about {result.onsets[0]:.0f} s on" if result.onsets else ""
        text = f"The grid {result.grid} does not fit the record{since} ({p_value})."
        if result.machines is not None and len(result.machines):
            text += f" The machines nearest the change are {', '.join(result.machines['machine'])}."
        blocks = [f"{text} Wrong data in the grid can also cause a misfit."]
    blocks += [result.caveat] if result.caveat else []
    if result.lines is not None and len(result.lines):
        rows = [
            [f"{line.from_bus}-{line.to_bus}", str(line.circuit), f"{line.probability:.2f}"]
            for line in result.lines.itertuples()
        ]
        blocks.append("If one line has switched, the likeliest are:")
        blocks.append(Table(["line", "circuit", "probability"], rows, "<>>"))
    if result.events is not None and len(result.events):
        rows = [
            [f"{event['time']:.2f}", event_name(event), f"{event['probability']:.2f}"]
            for _, event in result.events.iterrows()
        ]
        blocks.append(Table(["time (s)", "event", "probability"], rows, "><>"))
    return blocks


def inertia_blocks(table: pd.DataFrame | None) -> list[Block]:
    if table is None:
        return []
    about = "From each machine's terminal phasors (InertiaEstimator), on the system base."
    if table["H"].isna().all():
        rows = [[row.Index, f"{row.M:.4g}", f"{row.M_se:.2g}"] for row in table.itertuples()]
        headings = ["machine", "M (p.u. per rad/s²)", "standard error"]
        return [f"{about} H needs --nominal-frequency.", Table(headings, rows, "<>>")]
    headings = ["machine", "H (s)", "95 % interval (s)", "H in the grid (s)"]
    rows = [
        [row.Index, f"{row.H:.4g}", f"{row.H_low:.4g} to {row.H_high:.4g}", f"{row.H_grid:.4g}"]
        for row in table.itertuples()
    ]
    n = 3 + bool(table["H_grid"].notna().any())
    total = f"{about} Together they have H = {table['H'].sum():.4g} s."
    return [total, Table(headings[:n], [row[:n] for row in rows], "<>>>"[:n])]


def matrix_blocks(result: MatrixResult, most_states: int) -> list[Block]:
    if (model := result.model) is None:
        return [f"None is offered. {with_flags(result.reason)}"]
    matrix = model.state_matrix_
    if isinstance(model, HybridA):
        hidden = f" The grid's model stands in for {joined(model.unmeasured_)}, without a PMU."
        return [
            f"A in dx/dt = A x has {len(matrix)} states: each machine's angle, speed and controls, "
            "learnt at its terminal and joined by the grid's network (HybridA). --json writes it."
            + hidden
            * bool(model.unmeasured_),
            *filter(None, [result.caveat]),
        ]
    summary = (
        f"A in dx/dt = A x has {len(matrix)} states, in rad and rad/s, and takes these machines "
        f"for the whole system. Its sampling error is about {100 * sampling_error(model):.1f} % of "
        f"its norm. {result.caveat or ''}"
    ).rstrip()
    blocks: list[Block] = [f"{summary} It is too large to print; --json writes it."]
    if len(matrix) <= most_states:
        speeds = matrix[matrix.index.str.startswith("omega_")]
        rows = [[name, *(f"{value:z.2f}" for value in row)] for name, row in speeds.iterrows()]
        table = Table(["rate of", *matrix.columns], rows, "<" + ">" * len(matrix))
        blocks = [
            f"{summary} The rows of the speeds are:",
            table,
        ]
    if result.has_jacobian:
        pairs = zip(model.damping_.items(), model.damping_se_, strict=True)
        rows = [[name, f"{value:.4g}", f"{error:.2g}"] for (name, value), error in pairs]
        blocks.append(Table(["machine", "damping (p.u. per rad/s)", "standard error"], rows, "<>>"))
    return blocks
