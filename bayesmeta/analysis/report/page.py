"""The HTML report: its tables as text, and the template that holds them."""

import base64
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesmeta.analysis import bias_tables, printing
from bayesmeta.analysis.report import figures
from bayesmeta.analysis.report.further import Further
from bayesmeta.analysis.report.methods import methods
from bayesmeta.analysis.result import Analysis
from bayesmeta.analysis.wording import counted, percent
from bayesmeta.data.measures import find_measure
from bayesmeta.results import summary
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import cross_validate
from bayesmeta.results.storage import versions
from bayesmeta.util.display import rounded
from bayesmeta.util.types import INTERVAL

_MOST_EXCLUDED = 50
_PARAMETERS = ["mean", "sd", "lower", "median", "upper", "mcci"]
_HEADS = {
    **dict(zip(printing.ESTIMATES, ["Pooled (95%)", "New study (95%)", "τ"], strict=True)),
    **{name: name.capitalize() for name in ("modes", "clusters", "slope", *INTERVAL)},
    **{"mean": "Mean", "median": "Median", "sd": "SD", "mcci": "MCCI"},
}


@dataclass(frozen=True)
class Table:
    """Text for the page. The first cell of each row names it."""

    head: list[str]
    rows: list[list[str]]


def page(analysis: Analysis, asked: Further, pictures: figures.Pictures) -> str:
    fit, excluded = analysis.fits[analysis.headline], analysis.studies.excluded
    checks = printing.cross_checks(analysis.cross_check_table, analysis.studies.measure)
    return _template().render(
        analysis=analysis,
        fit=fit,
        scale=find_measure(analysis.studies.measure),
        counted=counted(analysis.size),
        asked=asked,
        terms=_terms(analysis),
        heterogeneity=_heterogeneity(asked),
        small_studies=_small_studies(asked),
        bias=_numbers(bias_tables.table(analysis.bias_check), "Model"),
        comparisons=[(x, _comparison(analysis, table)) for x, table in analysis.score_tables],
        cross_checks=_numbers(checks, "Method"),
        legend=analysis.cross_check_legend,
        parameters=_numbers(summary.printed(fit).filter(_PARAMETERS), "Parameter"),
        diagnostics=_diagnostics(analysis),
        doubts=_doubts(analysis),
        excluded=_table(excluded.head(_MOST_EXCLUDED).astype(str).set_index("row"), "Row"),
        more_excluded=max(len(excluded) - _MOST_EXCLUDED, 0),
        notes=list(dict.fromkeys([*analysis.studies.notes, *analysis.notes])),
        moderators=figures.moderators(analysis),
        methods=methods(analysis),
        models={name: _model(each) for name, each in analysis.fits.items()},
        versions=versions(),
        images={name: _image(*picture) for name, picture in pictures.inline.items()},
        lacks_glyphs=pictures.lacks_glyphs,
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (files(__package__) / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html")


def _image(svg: bytes, inches: float) -> dict[str, Any]:
    # As an image rather than inline, so that nothing in a figure can act on the page.
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return {"source": source, "width": round(96 * inches)}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else rounded(value)
    return str(value)


def _table(frame: pd.DataFrame, first: str) -> Table:
    rows = [[str(name), *map(_cell, cells)] for name, *cells in frame.itertuples()]
    return Table([first, *frame.columns], rows)


def _numbers(frame: pd.DataFrame, first: str) -> Table:
    """A table whose cells are all numbers, with true minus signs."""
    table = _table(frame.rename(columns=_HEADS), first)
    rows = [[name, *(x.replace("-", "−") for x in cells)] for name, *cells in table.rows]
    return Table(table.head, rows)


def _terms(analysis: Analysis) -> list[tuple[str, Table]]:
    """Each moderator's tables, with their captions."""
    return [(caption, _numbers(table, "")) for caption, table in analysis.term_tables()]


def _heterogeneity(asked: Further) -> Table | None:
    if (answer := asked.heterogeneity.answer) is None:
        return None
    return _numbers(answer.table.map(percent), "")


def _small_studies(asked: Further) -> Table | None:
    if (answer := asked.small_studies.answer) is None:
        return None
    return _numbers(answer.printed_table.filter([*INTERVAL, "slope", "p"]), "Method")


def _comparison(analysis: Analysis, scores: pd.DataFrame) -> Table:
    gaps = zip(scores["elpd_diff"], scores["elpd_diff_se"], strict=True)
    shown = printing.models(analysis.fits, scores).drop(columns="elpd (SE)")
    shown["Δ elpd (SE)"] = [
        f"{x:z.1f} ({se:.1f})" if x else "best" * (len(scores) > 1) for x, se in gaps
    ]
    return _numbers(shown, "Model")


def _diagnostics(analysis: Analysis) -> Table:
    rows = []
    for name, fit in analysis.fits.items():
        table, (chains, draws) = fit.summary(), fit.shape
        mixing = [f"{table['r_hat'].max():.3f}", f"{table['ess'].min():,.0f}"]
        mixing = ["–", "–"] if fit.sampler_kind.independent else mixing
        error = f"± {rounded(table['mcci']['mu'], 2)}" if fit.nodes is None else "–"
        verdict = "yes" if fit.converged else "NO"
        rows.append([name, fit.sampler, f"{chains} × {draws:,}", *mixing, error, verdict])
    head = ["Model", "Sampler", "Draws", "Worst R-hat", "Least ESS", "MCCI of mean", "Converged"]
    return Table(head, rows)


def _doubts(analysis: Analysis) -> list[str]:
    found = []
    for name, fit in analysis.fits.items():
        scores = cross_validate(fit, analysis.evidence.cluster, None)
        sentences = filter(None, [*fit.problems, scores.doubt()])
        found += [f"{name}: {sentence}" for sentence in sentences]
    return found


def _model(fit: Fit) -> dict[str, Any]:
    priors = [f"{key} ~ {prior!r}" for key, prior in fit.model.priors.items()]
    return {"title": fit.model.title(), "equation": fit.model.about.equation, "priors": priors}
