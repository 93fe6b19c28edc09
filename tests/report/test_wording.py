import pytest

from skpmu.report._document import Item, Section, Table
from skpmu.report._messages import with_flags
from skpmu.report._text import as_text


@pytest.mark.parametrize(
    ("message", "translated"),
    [
        ("Give dayfirst=True or dayfirst=False.", "Give --dayfirst or --no-dayfirst."),
        ("Check timezone=.", "Check --timezone."),
        ("rate=29.97 does not fit", "--rate 29.97 does not fit"),
        (
            "as columns='va', rate=30, angle_unit='deg'.",
            "as --columns va --rate 30 --angle-unit deg.",
        ),
        ("columns={'U 1': 'va', 'b': 'time'}.", "--columns 'U 1=va' --columns b=time."),
        ("timezone 'Mars' is unknown.", "--timezone 'Mars' is unknown."),
        ("data/rate=30/a.csv: The file is empty.", "data/rate=30/a.csv: The file is empty."),
    ],
)
def test_keywords_become_flags(message, translated):
    assert with_flags(message) == translated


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
