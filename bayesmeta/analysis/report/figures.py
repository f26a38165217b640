"""The figures of an analysis, drawn off screen and kept as bytes."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayesmeta import plot
from bayesmeta.analysis.moderators import names
from bayesmeta.analysis.report.further import Further
from bayesmeta.analysis.result import Analysis
from bayesmeta.data.places import STUDIES
from bayesmeta.draw import style
from bayesmeta.draw.funnel import funnel
from bayesmeta.plot import inputs, predictive_plots
from bayesmeta.util import forks
from bayesmeta.util.progress import Progress

_SAVED = ("forest", "predictive")
_MOST_BUBBLES = 4
_DPI, _MOST_PIXELS = 300, 25e6


@dataclass
class Pictures:
    #: For the page: each figure's SVG, and its width in inches.
    inline: dict[str, tuple[bytes, float]] = field(default_factory=dict)
    #: For the folder, by file name.
    files: dict[str, bytes] = field(default_factory=dict)
    #: Whether some label has a character that no installed font has.
    lacks_glyphs: bool = False


def render(analysis: Analysis, asked: Further) -> Pictures:
    drawings, pictures = _drawings(analysis, asked), Pictures()
    jobs = [partial(_render_one, name, draw) for name, draw in drawings.items()]
    show = analysis.fits[analysis.headline].progressbar
    with Progress("Drawing the figures", len(jobs), show=show) as progress:
        try:
            results = forks.run_all(jobs, progress)
        except forks.WorkerDiedError:  # One at a time takes less memory.
            results = [job(progress.advance) for job in jobs]
    for one, caught in results:
        pictures.inline |= one.inline
        pictures.files |= one.files
        for message, *source in caught:
            if message.startswith("Glyph"):
                pictures.lacks_glyphs = True
            else:
                warnings.warn_explicit(message, *source)
    return pictures


def _render_one(name: str, draw: Callable[[], Any], tick: forks.Tick) -> tuple[Pictures, list[Any]]:
    """Draw one figure. Its warnings are returned, since this may run in another process."""
    pictures = Pictures()
    # Matplotlib's defaults, and fixed SVG ids, so that the same analysis gives the same files.
    settings = matplotlib.style.context(["default", {"svg.hashsalt": "bayesmeta"}])
    with settings, style.detached(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        _keep(pictures, name, np.ravel(draw())[0].figure)
    tick(1)
    return pictures, [(str(x.message), x.category, x.filename, x.lineno) for x in caught]


def _drawings(analysis: Analysis, asked: Further) -> dict[str, Callable[[], Any]]:
    """Every figure that this analysis has something to show in, by the name the page knows."""
    fit = analysis.fits[analysis.headline]
    drawings: dict[str, Callable[[], Any]] = {
        "forest": partial(plot.forest, analysis),
        "predictive": partial(plot.predictive, analysis),
        "check": partial(plot.predictive_check, fit),
        "outliers": partial(plot.outliers, fit),
    }
    if len(scored := analysis.score_tables[0][1].index) > 1:
        drawings["dm"] = partial(plot.comparison, {name: analysis.fits[name] for name in scored})
    items = inputs.named(analysis.fits | analysis.cross_checks)
    if checks := [x for x in items if not x.is_fit and x.predicts]:
        shown = [x for x in items if x.name == analysis.headline] + checks
        recoloured = [replace(item, index=i) for i, item in enumerate(shown)]
        drawings["cross_checks"] = partial(predictive_plots.overlay, recoloured)
    moderated = analysis.fits[analysis.moderated]
    for name in moderators(analysis):
        drawings[f"bubble {name}"] = partial(plot.bubble, moderated, name, at=STUDIES)
    if moderated.model.select:
        drawings["inclusion"] = partial(plot.inclusion, moderated)
    if all(prior.is_known for prior in fit.model.priors.values()):  # any other would load PyMC
        drawings["priors"] = partial(plot.prior_posterior, fit)
    if not fit.sampler_kind.independent:
        drawings["trace"] = partial(plot.trace, fit)
    if (filtered := analysis.filtered_fit) is not None:
        drawings["bias"] = partial(plot.publication_bias, filtered)
    if asked.sensitivity.answer is not None:
        drawings["sensitivity"] = asked.sensitivity.answer.plot
    if asked.small_studies.answer is not None:
        drawings["funnel"] = asked.small_studies.answer.plot
    elif len(fit.studies) > 1:
        points = fit.studies.y, np.sqrt(fit.studies.v), analysis.found.pooled.mean.estimate
        lines = pd.DataFrame(columns=["estimate", "slope"])
        drawings["funnel"] = partial(funnel, *points, lines, fit.studies.measure)
    return drawings


def moderators(analysis: Analysis) -> list[str]:
    """The moderators that get a bubble plot: the first few."""
    return names(analysis.fits[analysis.moderated].model)[:_MOST_BUBBLES]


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
