"""Published figures beside ours, as Markdown. Every verdict is computed here."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from _common import markdown_table, run_seeds
from numpy.typing import ArrayLike

# One seed's figures: by column of the table, then by row.
Outcome = Mapping[str, Mapping[str, float | bool]]

QUANTILES = (0.05, 0.5, 0.95)
NO_CAUSE = "No cause was found; a single draw may well fall there."


@dataclass(frozen=True)
class Study:
    """One table of the page.

    Attributes
    ----------
    published : mapping
        The paper's figure for those rows that have one.
    causes : mapping
        For a group of rows, why they differ. It is shown if one of them lies outside its range.
    unjudged : tuple of str
        Columns that hold another method than the paper's.
    remark : callable, optional
        Text to follow the table, given the results.
    """

    title: str
    setting: str
    trial: Callable[[int], Outcome]
    published: Mapping[str, float] = field(default_factory=dict)
    causes: Mapping[tuple[str, ...], str] = field(default_factory=dict)
    unjudged: tuple[str, ...] = ()
    remark: Callable[[pd.DataFrame], str] | None = None
    n_seeds: int = 20

    def run(self) -> pd.DataFrame:
        """A row for each seed, and a column for each (column, row) of the table."""

        def flat(seed: int) -> dict[tuple[str, str], float | bool]:
            columns = self.trial(seed).items()
            return {(name, row): value for name, rows in columns for row, value in rows.items()}

        results = run_seeds(flat, self.n_seeds)
        return results.set_axis(pd.MultiIndex.from_tuples(results.columns), axis=1)


@dataclass(frozen=True)
class Exact:
    """A figure that no noise enters: as printed (rows apart by semicolons), and ours."""

    label: str
    printed: str
    ours: ArrayLike
    cause: str = ""

    @property
    def decimals(self) -> int:
        return len(self.printed.split()[-1].partition(".")[2])

    @property
    def agrees(self) -> bool:
        """To one unit in the last printed place."""
        printed = np.array(self.printed.replace(";", " ").split(), dtype=float)
        return bool(np.abs(printed - np.ravel(self.ours)).max() <= 10.0**-self.decimals)


@dataclass(frozen=True)
class Paper:
    authors: str
    title: str
    script: str
    exact: Callable[[], list[Exact]]
    studies: Sequence[Study]


def position(published: float, values: pd.Series) -> str:
    """Where a published figure lies against the range: "below", "inside" or "above"."""
    low, _, high = values.quantile(list(QUANTILES))
    return "below" if published < low else "above" if published > high else "inside"


def chance_outside(n_seeds: int) -> float:
    """How often one more draw of the same kind misses the range of `n_seeds` draws, roughly."""
    return 2 * (1 + QUANTILES[0] * (n_seeds - 1)) / (n_seeds + 1)


def positions(study: Study, results: pd.DataFrame) -> pd.DataFrame:
    """`position` of each published figure (rows) in each column that uses the paper's method."""
    columns = [name for name in results.columns.unique(0) if name not in study.unjudged]
    table = [
        [position(value, results[name, row]) for name in columns]
        for row, value in study.published.items()
    ]
    return pd.DataFrame(table, list(study.published), columns)


def spread(values: pd.Series) -> str:
    """The median and the range, to two digits of its width; or how often a statement held."""
    if values.dtype == bool:
        return f"{values.sum()} of {len(values)} seeds"
    if values.isna().any():
        raise ValueError(f"{values.name} has no value for the seeds {values.index[values.isna()]}.")
    low, median, high = values.quantile(list(QUANTILES))
    decimals = min(max(1 - math.floor(math.log10(high - low)), 0), 4) if high > low else 0
    return f"{median:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def paragraph(text: str, bullet: str = "") -> str:
    options = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
    words = " ".join(text.split())
    return textwrap.fill(words, 100, break_on_hyphens=False, **options)  # type: ignore[arg-type]


def study_section(study: Study, results: pd.DataFrame) -> str:
    found = positions(study, results)

    def cell(name: str, row: str) -> str:
        if (name, row) not in results:
            return ""
        place = found.at[row, name] if row in found.index and name in found else "inside"
        return spread(results[name, row]) + (
            "" if place == "inside" else f", **published {place}**"
        )

    rows = list(results.columns.unique(1))
    table = {"Figure": rows}
    if study.published:
        table["Published"] = [
            f"{study.published[row]:.5g}" if row in study.published else "" for row in rows
        ]
    table |= {name: [cell(name, row) for row in rows] for name in results.columns.unique(0)}
    parts = [f"### {study.title}", paragraph(study.setting), markdown_table(pd.DataFrame(table))]
    if outside := list(found.index[(found != "inside").any(axis=1)]):
        parts.append(_causes(study, outside))
    if study.remark:
        parts.append(paragraph(study.remark(results)))
    return "\n\n".join(parts)


def _causes(study: Study, outside: list[str]) -> str:
    grouped: dict[str, list[str]] = {}
    for row in outside:
        cause = next((text for rows, text in study.causes.items() if row in rows), NO_CAUSE)
        grouped.setdefault(cause, []).append(f"*{row}*")
    return "\n".join(
        paragraph(f"Outside: {'; '.join(rows)}. {cause}", "- ") for cause, rows in grouped.items()
    )


def exact_section(figures: list[Exact]) -> str:
    def ours(figure: Exact) -> str:
        rows = np.atleast_2d(figure.ours)
        return "; ".join(" ".join(f"{x:.{figure.decimals}f}" for x in row) for row in rows)

    table = pd.DataFrame(
        [(f.label, f.printed, ours(f), "yes" if f.agrees else "**no**") for f in figures],
        columns=["Figure", "Published", "Ours", "Agrees"],
    )
    notes = [
        paragraph(f"*{f.label}*. {f.cause or 'No cause was found.'}", "- ")
        for f in figures
        if not f.agrees
    ]
    parts = ["### Figures without noise", markdown_table(table), "\n".join(notes)]
    return "\n\n".join(filter(None, parts))


def paper_section(paper: Paper, results: Sequence[pd.DataFrame]) -> str:
    head = paragraph(f'"{paper.title}". `examples/papers/{paper.script}` draws its figures.')
    exact = [exact_section(figures)] if (figures := paper.exact()) else []
    studies = map(study_section, paper.studies, results)
    return "\n\n".join([f"## {paper.authors}", head, *exact, *studies])


def tally(paper: Paper, results: Sequence[pd.DataFrame]) -> dict[str, str | int]:
    """The paper's line in the overview."""
    inside = [found == "inside" for found in map(positions, paper.studies, results)]
    exact = [figure.agrees for figure in paper.exact()]
    return {
        "Paper": paper.authors,
        "Noise-free figures that agree": f"{sum(exact)} of {len(exact)}" if exact else "",
        "Random figures": sum(map(len, inside)),
        "Inside the first column's range": sum(int(table.iloc[:, 0].sum()) for table in inside),
        "Inside some column's range": sum(int(table.any(axis=1).sum()) for table in inside),
    }
