"""The matrices of a MATPOWER case file, read as text: nothing in it is run."""

import ast
import math
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from skpmu.grid.formats._case import ISOLATED, PV, SLACK, Tables, numbered_lines, read_text
from skpmu.io._errors import ReadError, listing

# Each matrix's columns in order. A dash is one that is not used.
_COLUMNS = {
    "bus": "bus type Pd_mw Qd_mvar Gs_mw Bs_mvar - Vm Va_deg base_kv",
    "gen": "bus Pg_mw Qg_mvar - - Vset - status",
    "branch": "from_bus to_bus r x b - - - tap shift_deg status",
}
_FIELDS = ("baseMVA", *_COLUMNS)
_LONGEST_LINE = 1 << 24  # a whole matrix may stand on one line
# Text in quotes, a comment, a continuation, a bracket or the end of a statement.
_MARK = re.compile(r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*|[\[\](){};,]""")
_ASSIGNMENT = re.compile(
    r"(\[[^\[\]=]*\]|[\w.]+\s*(?:[({][^;]*?[)}])?)\s*[-+*/]?=(?!=)\s*(.*)", re.S
)
_OPERATIONS: dict[Any, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def read_matpower(path: Path, notes: list[str]) -> tuple[Tables, float]:
    """The bus, gen and branch tables, and the base in MVA."""
    given: dict[str, tuple[int, str]] = {}
    case, depth, skipped = "mpc", 0, []
    for line, text in _statements(path):
        if match := re.match(r"function\s*\[?\s*(\w+)\s*(,?)", text):
            # The first format returned the matrices one by one.
            case = case if given else "" if match[2] else match[1]
        elif re.match(r"(if|for|while|switch|try)\b", text):
            depth += 1
            skipped += [line] * bool(
                case and re.search(rf"\s{case}\.[^=]*[^=<>~]=(?!=)", text[:1000])
            )
        elif re.fullmatch(r"end\w*", text):
            depth = max(depth - 1, 0)
        elif match := _ASSIGNMENT.fullmatch((text := re.sub(r"^else\s+", "", text))[:1000]):
            target, value = match[1].strip(), text[match.start(2) :]
            prefix = f"{case}." if case else ""
            field = target.removeprefix(prefix) if target.startswith(prefix) else None
            is_literal = re.fullmatch(r"\[[^\[\]]*\]", value) or field == "baseMVA"
            # A second value counts only if it is plain numbers and under no condition.
            is_change = field in given and (
                depth or re.search("[a-zA-Z]{2}", value.replace("Inf", ""))
            )
            if field in _FIELDS and is_literal and not is_change:
                given[field] = line, value
            elif field == "dcline" and re.search(r"\d", value):
                notes.append("The case's DC lines were left out.")
            elif given and _alters(target, case):
                skipped.append(line)
    if absent := [field for field in _FIELDS if field not in given]:
        raise ReadError(
            "This is not a MATPOWER case with mpc.baseMVA, mpc.bus, mpc.gen and mpc.branch written "
            f"out as numbers: it lacks {', '.join(absent)}."
        )
    if skipped:
        notes.append(
            f"The statements on line(s) {listing(skipped)} alter the case and were not run. To "
            "include them, load the case in MATPOWER and write it out with savecase."
        )
    line, text = given["baseMVA"]
    if not 0 < (base_mva := _number(text.strip("[ ]"), line)) < math.inf:
        raise ReadError(f"Line {line}: baseMVA must be positive.")
    tables = {key: _matrix(key, *given[key]) for key in _COLUMNS}
    _choose_slack(tables["bus"], tables["gen"], notes)
    return tables, base_mva


def _alters(target: str, case: str) -> bool:
    """Whether assigning to this changes the whole case, or a field that is read."""
    fields = f"(?:{'|'.join(_FIELDS)})"
    name = rf"{case}(?:\.{fields}|\.\(|(?![\w.]))" if case else fields
    return bool(re.match(rf"(?:\[.*?)?\b{name}(?!\w)", target))


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    start, parts, brackets, comments = 1, list[str](), 0, 0
    for line, text in numbered_lines(read_text(path), _LONGEST_LINE):
        text = text.strip()
        if comments or text in ("%{", "#{"):
            comments += (text in ("%{", "#{")) - (text in ("%}", "#}"))
            parts += ["\n"] if brackets else []
            continue
        at, ending = 0, "\n"
        for mark in _MARK.finditer(text):
            start = start if parts else line
            parts.append(text[at : mark.start()])
            at, sign = mark.end(), mark[0]
            brackets = max(brackets + (sign in "[({") - (sign in "])}"), 0)
            if sign.startswith("..."):
                ending = " \r"  # counts as a line, and ends no row
            elif sign in ";," and not brackets:
                yield start, "".join(parts).strip()
                parts = []
            elif sign[0] not in "%#":
                parts.append("''" if sign[0] in "'\"" else sign)
        start = start if parts else line
        parts += [text[at:], ending]
        if ending == "\n" and not brackets:
            yield start, "".join(parts).strip()
            parts = []
    if brackets:
        raise ReadError(f"Line {start} opens a bracket that is never closed.")


def _matrix(key: str, line: int, text: str) -> pd.DataFrame:
    names, rows, width = _COLUMNS[key].split(), [], 0
    for lines in text[1:-1].split("\n"):
        for row in lines.split(";"):
            if cells := row.replace(",", " ").split():
                width = width or len(cells)
                # A case may end its bus rows before the base voltage.
                if len(cells) != width or width < len(names) - (key == "bus"):
                    raise ReadError(
                        f"Line {line}: a row of the {key} matrix has {len(cells)} values, not "
                        f"{max(width, len(names))}."
                    )
                rows.append(
                    {n: _number(c, line) for n, c in zip(names, cells, strict=False) if n != "-"}
                )
        line += 1 + lines.count("\r")
    if not rows:
        raise ReadError(f"Line {line - 1}: the {key} matrix is empty.")
    return pd.DataFrame(rows)


def _number(text: str, line: int) -> float:
    """A number, or arithmetic on numbers such as 135/sqrt(3)."""
    try:
        try:
            value = float(re.sub(r"(?<=[\d.])[dD]", "e", text))
        except ValueError:
            value = _evaluate(ast.parse(text if len(text) < 100 else "", mode="eval").body)
    except (ArithmeticError, KeyError, SyntaxError, ValueError):
        value = math.nan
    if math.isnan(value):
        raise ReadError(f"Line {line}: {listing([text])} is not a number.")
    return value


def _evaluate(node: ast.expr) -> float:
    match node:
        case ast.Constant(int() | float() as value):
            return float(value)
        case ast.UnaryOp(sign, operand):
            return _OPERATIONS[type(sign)](_evaluate(operand))
        case ast.BinOp(left, sign, right):
            return _OPERATIONS[type(sign)](_evaluate(left), _evaluate(right))
        case ast.Call(ast.Name("sqrt"), [argument]):
            return math.sqrt(_evaluate(argument))
    return math.nan


def _choose_slack(bus: pd.DataFrame, gen: pd.DataFrame, notes: list[str]) -> None:
    """As in MATPOWER, the first PV bus stands in for a slack bus whose units are all off."""
    gen.loc[gen["bus"].isin(bus.loc[bus["type"] == ISOLATED, "bus"]), "status"] = 0
    kinds = bus.loc[bus["bus"].isin(gen.loc[gen["status"] > 0, "bus"]), "type"]
    if not (kinds == SLACK).any() and (kinds == PV).any():
        slack = bus.loc[(kinds == PV).idxmax(), "bus"]
        bus.loc[bus["bus"] == slack, "type"] = SLACK
        notes.append(f"No slack bus has a generator in service, so bus {slack:.0f} is the slack.")
