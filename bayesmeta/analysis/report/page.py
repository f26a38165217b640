"""The HTML report: its tables as text, and the template that holds them."""

import base64
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesmeta.analysis.report import figures
from bayesmeta.analysis.report.methods import methods
from bayesmeta.analysis.result import Analysis
from bayesmeta.answers.answer import Answer
from bayesmeta.data.measures import find_measure
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import cross_validate
from bayesmeta.results.storage import versions
from bayesmeta.util.display import rounded

_MOST_EXCLUDED = 50


@dataclass(frozen=True)
class Table:
    """Text for the page. The first cell of each row names it."""

    head: list[str]
    rows: list[list[str]]


def page(
    analysis: Analysis, sensitivity: Answer | None, why_not: str, pictures: figures.Pictures
) -> str:
    fit, excluded = analysis.fits[analysis.headline], analysis.studies.excluded
    return _template().render(
        analysis=analysis,
        fit=fit,
        scale=find_measure(analysis.studies.measure),
        heading=analysis.studies.heading(),
        comparison=_comparison(analysis),
        cross_checks=_table(_estimates(analysis, analysis.cross_check_table), "Method"),
        parameters=_parameters(fit),
        diagnostics=_diagnostics(analysis),
        doubts=_doubts(analysis),
        excluded=_table(excluded.head(_MOST_EXCLUDED).astype(str).set_index("row"), "Row"),
        more_excluded=max(len(excluded) - _MOST_EXCLUDED, 0),
        notes=list(dict.fromkeys([*analysis.studies.notes, *analysis.notes])),
        sensitivity=why_not if sensitivity is None else sensitivity.reading,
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
        return "" if np.isnan(value) else rounded(value).replace("-", "−")
    return str(value)


def _table(frame: pd.DataFrame, first: str) -> Table:
    rows = [[str(name), *map(_cell, cells)] for name, *cells in frame.itertuples()]
    return Table([first, *frame.columns], rows)


def _estimates(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    shown = analysis.readable(table).set_axis(["Pooled (95%)", "New study (95%)", "τ"], axis=1)
    return shown.map(lambda cell: _cell(cell).replace("-", "−"))


def _comparison(analysis: Analysis) -> Table:
    table = pd.DataFrame(analysis.comparison)
    gaps = zip(table["elpd_diff"], table["elpd_diff_se"], strict=True)
    shown = _estimates(analysis, table).assign(
        **{
            "Modes": table["n_modes"],
            "D(m)": table["dm"],
            "Δ elpd (SE)": [
                f"{x:z.1f} ({se:.1f})".replace("-", "−") if x else "best" for x, se in gaps
            ],
        }
    )
    failed = {name: f"{name} (NOT CONVERGED)" for name in table.index[~table["converged"]]}
    return _table(shown.rename(index=failed), "Model")


def _parameters(fit: Fit) -> Table:
    table = fit.summary().drop(columns=["ess", "r_hat"])
    return _table(table if fit.model.design.terms else table.drop("beta[Intercept]"), "Parameter")


def _diagnostics(analysis: Analysis) -> Table:
    rows = []
    for name, fit in analysis.fits.items():
        summary, (chains, draws) = fit.summary(), fit.shape
        mixing = [f"{summary['r_hat'].max():.3f}", f"{summary['ess'].min():,.0f}"]
        mixing = ["–", "–"] if fit.sampler_kind.independent else mixing
        error, verdict = rounded(summary["mcci"]["mu"], 2), "yes" if fit.converged else "NO"
        rows.append([name, fit.sampler, f"{chains} × {draws:,}", *mixing, f"± {error}", verdict])
    head = ["Model", "Sampler", "Draws", "Worst R-hat", "Least ESS", "MCCI of mean", "Converged"]
    return Table(head, rows)


def _doubts(analysis: Analysis) -> list[str]:
    found = []
    for name, fit in analysis.fits.items():
        sentences = filter(None, [*fit.problems, cross_validate(fit, None, None).doubt()])
        found += [f"{name}: {sentence}" for sentence in sentences]
    return found


def _model(fit: Fit) -> dict[str, Any]:
    priors = [f"{key} ~ {prior!r}" for key, prior in fit.model.priors.items()]
    return {"title": fit.model.title(), "equation": fit.model.about.equation, "priors": priors}
