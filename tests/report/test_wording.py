import pytest

from skpmu.report._document import Item, Section, Table
from skpmu.report._text import as_text


@pytest.mark.parametrize("width", [5, 30, 200])
def test_no_width_cuts_a_cell(width):
    rows = [[f"row{r}", *(f"{r}{c}.123456" for c in range(6))] for r in range(3)]
    text = as_text([Section("Title", [Table(["name", *"abcdef"], rows, "<>>>>>>")])], width)
    assert {cell for row in rows for cell in row} <= set(text.split())


def test_text_suits_its_encoding_and_controls_nothing():
    sections = [Section("Title", [Item("dδ/dt = ω at Ås 北 [bold]\x1b[2J\u202e")])]
    assert r"dδ/dt = ω at Ås 北 [bold]\x1b[2J\u202e" in as_text(sections)
    assert r"d\u03b4/dt = \u03c9 at Ås \u5317 [bold]" in as_text(sections, encoding="cp1252")
    assert as_text(sections, encoding="ascii").isascii()
