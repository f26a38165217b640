"""The figures of an analysis, drawn off screen and kept as bytes."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayesmeta import plot
from bayesmeta._draw import style
from bayesmeta._findings import Findings
from bayesmeta.results._answer import Answer

_SAVED = ("forest", "predictive")
_DPI, _MOST_PIXELS = 300, 25e6


@dataclass
class Pictures:
    #: For the page: each figure's SVG, and its width in inches.
    inline: dict[str, tuple[bytes, float]] = field(default_factory=dict)
    #: For the folder, by file name.
    files: dict[str, bytes] = field(default_factory=dict)
    #: Whether some label has a character that no installed font has.
    lacks_glyphs: bool = False


def render(findings: Findings, sensitivity: Answer | None) -> Pictures:
    pictures = Pictures()
    # Matplotlib's defaults, and fixed SVG ids, so that the same analysis gives the same files.
    settings = matplotlib.style.context(["default", {"svg.hashsalt": "bayesmeta"}])
    with settings, style.detached(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        for name, draw in _drawings(findings, sensitivity).items():
            _keep(pictures, name, draw().figure)
    for item in caught:
        if str(item.message).startswith("Glyph"):
            pictures.lacks_glyphs = True
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
    return pictures


def _drawings(findings: Findings, sensitivity: Answer | None) -> dict[str, Callable[[], Any]]:
    return {
        "forest": lambda: plot.forest(findings),
        "predictive": lambda: plot.predictive(findings),
    }


def _keep(pictures: Pictures, name: str, figure: Figure) -> None:
    width, height = figure.get_size_inches()
    pictures.inline[name] = _saved(figure, "svg", metadata={"Date": None}), float(width)
    if name not in _SAVED:
        return
    figure.set_layout_engine("none")
    dpi = min(_DPI, int((_MOST_PIXELS / (width * height)) ** 0.5))
    pictures.files[f"{name}.png"] = _saved(figure, "png", dpi=dpi)
    # Journals ask for TrueType fonts, but many fallback fonts can be embedded only as Type 3.
    plain = all(len(item.get_fontfamily()) == 1 for item in figure.findobj(Text))
    with matplotlib.rc_context({"pdf.fonttype": 42 if plain else 3}):
        pictures.files[f"{name}.pdf"] = _saved(figure, "pdf", metadata={"CreationDate": None})


def _saved(figure: Figure, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()
