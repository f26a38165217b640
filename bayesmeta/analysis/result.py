"""What an analysis found: its fits, its tables, and its interpretation."""

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmeta.analysis import (
    bias_tables,
    bias_wording,
    cross_checks,
    grounds,
    moderators,
    printing,
    wording,
)
from bayesmeta.analysis.bias import BiasCheck, Twins, check_bias
from bayesmeta.analysis.evidence import Evidence
from bayesmeta.analysis.headline import Choice, choose
from bayesmeta.analysis.interpretation import Interpretation, Size, interpret, left_out, size_of
from bayesmeta.analysis.variant import Variant
from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import joined
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.data.studies import Studies
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import terms
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.storage import versions
from bayesmeta.util.display import Part, Printable, as_text, in_blocks, json_rows
from bayesmeta.util.files import usable_folder
from bayesmeta.util.interface import public


@public(
    "studies",
    "fits",
    "comparison",
    "cross_checks",
    "notes",
    "seed",
    "call",
    "cluster",
    "headline",
    "reading",
    "sensitivity",
    "estimates",
    "to_dict",
    "write",
)
@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Printable):
    """The result of `analyze`, which prints as a short report.

    Attributes
    ----------
    studies : Studies
        The studies that every model used.
    fits : dict of str to Fit
        The fit of each model, by name.
    comparison : DataFrame
        The table of `compare`, with one row per model. If only some models have the exact
        likelihood, their scores are not comparable with the others and are left out of it. They are
        in ``to_dict()["comparison_of_counts"]``.
    cross_checks : dict
        Frequentist results by name: REML, the kernel density estimate and the g-model. With a
        cluster they include the three-level model, with both plain and cluster-robust standard
        errors.
    notes : tuple of str
        The suspicions of the audit, and the reasons why anything was not fitted.
    seed : int
        The seed with which every model was fitted.
    call : str
        The Python call or the command that reproduces the analysis.
    cluster : str or None
        The column that groups the effects. If there is one, the comparison and `sensitivity` leave
        out whole clusters rather than single effects.
    """

    studies: Studies
    fits: dict[str, Fit]
    comparison: pd.DataFrame
    cross_checks: dict[str, Any]
    notes: tuple[str, ...]
    seed: int
    call: str
    cluster: str | None = None
    separate_tau: bool = False
    variant: Variant = field(default_factory=Variant)
    #: The comparison of the models of the counts, where others model the estimates.
    of_counts: pd.DataFrame | None = None

    @cached_property
    def headline(self) -> str:
        """The name of the reported model, whose numbers `reading` gives."""
        return self.choice.headline

    @cached_property
    def reading(self) -> str:
        """The written interpretation: the findings, their caveats, and the choice of model."""
        return "\n".join([*self.paragraphs, *self.model_paragraphs])

    @cached_property
    def sensitivity(self) -> Answer:
        """The result of `Fit.sensitivity` for the reported model, computed on first use."""
        return self.fits[self.headline].sensitivity(cluster=self.evidence.cluster)

    @property
    def estimates(self) -> pd.DataFrame:
        """A DataFrame of the summaries of all fits, indexed by model and parameter."""
        tables = {name: fit.summary() for name, fit in self.fits.items()}
        return pd.concat(tables, names=["model", "parameter"])

    def to_dict(self) -> dict[str, Any]:
        """Convert the results to plain values that can be written as JSON.

        Returns
        -------
        dict
            The results, with effects on the analysis scale and None for missing numbers. The keys
            are:

            - for the data, ``k``, ``cluster``, ``clusters``, ``measure`` and ``excluded``;
            - for the findings, ``headline``, ``reading``, ``moderators``, ``moderators_model`` (the
              model that those are from), ``publication_bias`` and ``notes``;
            - for the fits, ``models``, ``comparison``, ``comparison_of_counts`` and
              ``cross_checks``;
            - for reproducing them, ``seed``, ``call`` and ``versions``.

        Examples
        --------
        >>> analysis = bm.analyze(bm.datasets.load("bcg"), models="quick", seed=1)
        >>> results = analysis.to_dict()
        >>> print(f"{results['models']['two-level']['predictive']['mean']:.2f}")
        -0.72
        """
        return {
            "k": len(self.studies),
            "cluster": self.cluster,
            "clusters": self.size.clusters,
            "measure": self.studies.measure,
            "headline": self.headline,
            "reading": self.reading,
            "moderators": terms.as_dict(self.findings),
            "moderators_model": self.moderated if self.findings else None,
            "publication_bias": bias_tables.as_dict(self.bias_check),
            "comparison": json_rows(self.comparison.reset_index()),
            "comparison_of_counts": []
            if self.of_counts is None
            else json_rows(self.of_counts.reset_index()),
            "models": {name: _model(fit) for name, fit in self.fits.items()},
            "cross_checks": json_rows(self.cross_check_table.reset_index()),
            "excluded": json_rows(self.studies.excluded),
            "notes": list(self.notes),
            "seed": self.seed,
            "call": self.call,
            "versions": versions(),
        }

    def write(self, out: str | os.PathLike[str]) -> Path:
        """Write the tables, figures and HTML report to a folder.

        Parameters
        ----------
        out : str or path-like
            The folder, which is created if necessary. The files of an earlier analysis in it are
            replaced, but a folder in which other files would be replaced is refused.

        Returns
        -------
        pathlib.Path
            The path of the HTML report.

        Examples
        --------
        >>> analysis = bm.analyze(bm.datasets.load("bcg"), models="quick", seed=1)
        >>> analysis.write("results").name  # doctest: +SKIP
        'report.html'
        """
        from bayesmeta.analysis.report.folder import write_folder

        return write_folder(self, usable_folder(out))

    # The rest is internal: what the report builds on.

    @cached_property
    def size(self) -> Size:
        return size_of(self.studies, self.cluster)

    @cached_property
    def evidence(self) -> Evidence:
        fits = {name: x for name, x in self.fits.items() if name.endswith(self.variant.suffix)}
        return Evidence(fits, left_out(self.size, self.cluster))

    @cached_property
    def choice(self) -> Choice:
        return choose(self.evidence)

    @cached_property
    def found(self) -> Interpretation:
        return interpret(self.evidence, self.choice, self.size, self.fits)

    @cached_property
    def bias_check(self) -> BiasCheck:
        return check_bias(self.fits, self.evidence, self.headline, self.found, self.choice.outlier)

    @property
    def bias_paragraph(self) -> str:
        return bias_wording.paragraph(self.bias_check, self.found)

    @property
    def filtered_fit(self) -> Fit | None:
        """The headline if it has a publication filter, and else the fit that checked for one."""
        if self.found.filtered:
            return self.fits[self.headline]
        main = self.bias_check.main
        return main.filtered if isinstance(main, Twins) else None

    @cached_property
    def moderated(self) -> str:
        """The model whose results for the moderators are given."""
        return moderators.source(self.evidence, self.headline, separate_tau=self.separate_tau)

    @cached_property
    def findings(self) -> list[terms.Finding]:
        """What that model says of each of its terms."""
        fit = self.fits[self.moderated]
        if not moderators.names(fit.model):
            return []
        return terms.findings(fit, separate_tau=self.separate_tau)

    def term_tables(self, *, contrasts: bool = True) -> list[tuple[str, pd.DataFrame]]:
        """The moderators' tables, each with its caption."""
        source = f", in the {self.moderated!r} model" * (self.moderated != self.headline)
        tables = printing.terms(self.findings, self.studies.measure, contrasts=contrasts)
        return [(caption + source, table) for caption, table in tables]

    @cached_property
    def paragraphs(self) -> list[str]:
        """The findings and what qualifies them, without the grounds for the choice of model."""
        found = self.found
        cause = bias_wording.cause(self.bias_check, found)
        said = [
            wording.finding(found),
            *moderators.paragraphs(self.findings, self.fits, self.headline, self.moderated),
            wording.far_row(found),
            joined(wording.shape(found), cause, wording.cautions(found)),
            self.bias_paragraph,
        ]
        return list(filter(None, said))

    @cached_property
    def grounds(self) -> str:
        scores = self.score_tables[0][1]
        rivals = scores[scores.index.isin(self.evidence.fits)]
        return grounds.choice_of_model(self.evidence, self.choice, self.found, rivals, self.variant)

    @property
    def score_tables(self) -> list[tuple[str, pd.DataFrame]]:
        """The models whose scores compare, under a title, with the reported one's first."""
        if self.of_counts is None:
            return [("Bayesian models", self.comparison)]
        others = self.comparison.drop(self.of_counts.index)
        return [("Models of the counts", self.of_counts), ("Models of the estimates", others)]

    @cached_property
    def model_paragraphs(self) -> list[str]:
        """Why this model is reported, and how the others' results may mislead."""
        fits = {name: fit for name, fit in self.fits.items() if fit.converged}
        doubts = (doubt_of_phi(fit, f"The {name!r} model") for name, fit in fits.items())
        others = joined(grounds.unclustered(self.found), grounds.spikes(self.found), *doubts)
        return list(filter(None, [self.grounds, others]))

    @property
    def heading(self) -> str:
        return self.studies.heading(self.cluster)

    @property
    def has_sensitivity(self) -> bool:
        """Whether `sensitivity` has been computed already."""
        return "sensitivity" in vars(self)

    @cached_property
    def cross_check_table(self) -> pd.DataFrame:
        return cross_checks.table(self.cross_checks, self.studies.measure)

    @property
    def cross_check_legend(self) -> str:
        """A model set can report a model without the moderators that the cross-checks have."""
        results = self.cross_checks.items()
        regressions = [name for name, x in results if len(getattr(x, "coefficients", ())) > 1]
        unlike = ""
        if regressions and not self.fits[self.headline].model.design.terms:
            unlike = (
                f"Unlike the reported model, these include the moderators, so their tau is what "
                f"those leave unexplained: {'; '.join(regressions)}."
            )
        return joined(cross_checks.legend(self.cross_checks), unlike)

    @property
    def cut_limits(self) -> str:
        """A footnote for tables in which some limit was cut to what is possible."""
        measure = find_measure(self.studies.measure)
        limits = [x.filter(regex="lower|upper") for x in (self.comparison, self.cross_check_table)]
        reached = [x for x in measure.bounds if any((t == x).any(axis=None) for t in limits)]
        if not reached:
            return ""
        ends = " or ".join(f"{end:g}" for end in reached)
        return f"A limit of {ends} was cut there, because no {measure.reported} can lie beyond it."

    def __repr__(self) -> str:
        return as_text(
            [
                block
                for part in self._parts()
                for block in ([part] if isinstance(part, str) else in_blocks(part))
            ]
        )

    def _parts(self) -> list[Part]:
        measure = find_measure(self.studies.measure)
        scale = f" Estimates are {measure.plural}, but tau is on the {measure.analysed} scale."
        tables = self.term_tables(contrasts=False)
        unit = "one" if self.evidence.cluster is None else "cluster"
        legend = f"smaller D(m) and larger leave-{unit}-out elpd are better."
        legend += scale * measure.is_transformed
        return [
            f"{self.heading}; seed {self.seed}",
            *self.paragraphs,
            *self.model_paragraphs,
            "\n".join(f"Note: {note}" for note in self.notes),
            *(part for caption, table in tables for part in (f"{caption}:", table)),
            *(
                part
                for title, scores in self.score_tables
                for part in (f"{title}: {legend}", printing.models(self.fits, scores))
            ),
            "The scores of one table do not compare with those of the other."
            * (self.of_counts is not None),
            joined("Frequentist cross-checks:", self.cross_check_legend) * bool(self.cross_checks),
            printing.cross_checks(self.cross_check_table, self.studies.measure),
            self.cut_limits,
        ]


def _model(fit: Fit) -> dict[str, Any]:
    return {
        "model": fit.model.title(),
        "sampler": fit.sampler,
        "converged": fit.converged,
        "caveat": joined(doubt_of_phi(fit), fit.model.caveat()),
        "problems": list(fit.problems),
        "priors": {key: prior.record() for key, prior in fit.model.priors.items()},
        "summary": json_rows(fit.summary().rename_axis("parameter").reset_index()),
        "predictive": json_rows(fit.predictive(at=STUDIES).summary().to_frame().T)[0],
    }
