"""Sections as plain text. No cell is cut off, and nothing in a name is taken for markup."""

import io
from collections.abc import Sequence

from rich import table as rich_table
from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from skpmu.report._document import Block, Command, Heading, Headline, Item, Plot, Section, Table
from skpmu.report._printable import printable

_LEVEL_MARKS = {"alert": "ALERT  ", "warning": "WARNING", "info": "INFO   "}
_INDENT, _LEAST_WIDTH, _UNLIMITED = 2, 20, 10_000


def as_text(sections: Sequence[Section], width: int = 100, encoding: str = "utf-8") -> str:
    """Paragraphs fit `width` columns. A table or a command is as wide as it needs to be."""
    file = io.StringIO()
    console = Console(file=file, width=_UNLIMITED, color_system=None, force_jupyter=False)
    for title, all_blocks in sections:
        console.print(Text(printable(title, encoding)))
        blocks = [block for block in all_blocks if not isinstance(block, Plot)]
        for previous, block in zip([None, *blocks], blocks, strict=False):
            is_apart = isinstance(previous, Table) or isinstance(block, Table | Heading)
            if previous is not None and is_apart:
                console.print()
            is_prose = not isinstance(block, Table | Command)
            console.print(
                Padding.indent(_renderable(block, encoding), _INDENT),
                width=max(width, _LEAST_WIDTH) if is_prose else None,
            )
        console.print()
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def _renderable(block: Block, encoding: str) -> Text | rich_table.Table:
    def text(value: object) -> Text:
        return Text(printable(str(getattr(value, "text", value)), encoding), overflow="fold")

    if isinstance(block, Table):
        table = rich_table.Table(box=None, padding=(0, 3, 0, 0), pad_edge=False)
        for heading, side in zip(block.headings, block.align, strict=True):
            table.add_column(text(heading), justify="left" if side == "<" else "right")
        for row in block.rows:
            table.add_row(*map(text, row))
        return table
    if isinstance(block, Command):
        return Text(" " * _INDENT) + text(block)
    if isinstance(block, Headline):
        rows = [(_LEVEL_MARKS[block.level], f"{block.text}."), ("", block.detail)]
    elif isinstance(block, Item):
        rows = [(block.mark, block.text)]
    else:
        return text(block)
    grid = rich_table.Table.grid(padding=(0, 1, 0, 0))
    grid.add_column(no_wrap=True, min_width=1 if rows[0][0] == "-" else 5)
    for mark, words in rows:
        if words:
            grid.add_row(text(mark), text(words))
    return grid
