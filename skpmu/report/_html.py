"""An analysis as a page."""

from pathlib import Path

from markupsafe import Markup

from skpmu.analysis import Analysis
from skpmu.report._page import as_page
from skpmu.report._sections import sections_of, summary_of

_MOST_STATES = 12
# A frame keeps the page's style sheet from restyling the notebook.
_FRAME = Markup(
    '<iframe sandbox srcdoc="{}" style="width: 100%; height: 40rem; border: 0"></iframe>'
)


def as_html(analysis: Analysis, has_contents: bool = True) -> str:
    """The whole report, with its plots embedded."""
    sources = analysis.reading.sources
    title = f"PMU analysis of {Path(sources[0]).name}" if len(sources) == 1 else "PMU analysis"
    summary = summary_of(analysis)
    if len(sources) == 1:
        del summary["Files"]
    return as_page(title, sections_of(analysis, _MOST_STATES), summary, has_contents=has_contents)


def as_inline_frame(analysis: Analysis) -> str:
    """Without contents, since a link in an inline frame would lead to the notebook itself."""
    return str(_FRAME.format(as_html(analysis, has_contents=False)))
