"""The analysis as a page."""

from pathlib import Path

from skpmu.report._analysis import Analysis
from skpmu.report._document import Plot
from skpmu.report._figures import plots_of
from skpmu.report._page import as_page
from skpmu.report._sections import sections_of

_MOST_STATES = 40


def as_html(analysis: Analysis) -> str:
    """The whole report, with its plots embedded."""
    first, *others = analysis.recording.quality.sources
    more = f" and {len(others)} more" if others else ""
    sections, plots = sections_of(analysis, _MOST_STATES), list(plots_of(analysis))
    for title, blocks in sections:
        blocks += [Plot(text, draw, size) for at, text, size, draw in plots if at == title]
    return as_page(f"PMU analysis of {Path(first).name}{more}", sections)
