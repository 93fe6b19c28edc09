"""Sections as one HTML page, from the templates. Every value in it is escaped."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from skpmu import __version__
from skpmu.report._document import HALF, Plot, Section
from skpmu.report._printable import printable

_DOTS_PER_INCH = 130


class _Picture(NamedTuple):
    uri: str = ""
    is_wide: bool = True
    fault: str = ""


def as_page(
    title: str,
    sections: Sequence[Section],
    summary: Mapping[str, str] | None = None,
    *,
    template: str = "page.html",
    has_contents: bool = True,
    **context: Any,
) -> str:
    """The title, the `summary` of what was analysed, the first section, the contents, the rest."""
    return _TEMPLATES.get_template(template).render(
        title=title, sections=sections, summary=summary, has_contents=has_contents, **context
    )


def _drawn(plot: Plot) -> _Picture:
    """No window opens, and pyplot is not touched."""
    from matplotlib import style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    # A name may need glyphs that the font lacks; the tables still spell it.
    with style.context("default"), warnings.catch_warnings(action="ignore"):
        figure = Figure(figsize=plot.size, layout="compressed")
        try:
            plot.draw(ax=figure.subplots(*plot.panels))
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        except ValueError:  # the data have nothing for this plot
            return _Picture()
        except Exception as error:  # the rest of the page is still worth having
            return _Picture(fault=type(error).__name__)
    uri = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return _Picture(Markup(uri), plot.size[0] > HALF[0])


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("skpmu.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    finalize=lambda value: printable(value) if type(value) is str else value,
)
_TEMPLATES.globals["version"] = __version__
_TEMPLATES.filters["drawn"] = _drawn
_TEMPLATES.tests["a"] = lambda block, kind: type(block).__name__ == kind
