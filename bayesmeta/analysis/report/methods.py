"""The methods paragraph of the report, and the works that it cites."""

from dataclasses import dataclass

from bayesmeta._version import __version__
from bayesmeta.analysis.bias import Cause, Twins
from bayesmeta.analysis.cross_checks import used
from bayesmeta.analysis.result import Analysis
from bayesmeta.answers.phrases import joined
from bayesmeta.data.measures import find_measure
from bayesmeta.models.prior_set import default_priors
from bayesmeta.models.published_use import credit
from bayesmeta.results.about import Citation
from bayesmeta.results.convergence import MAX_R_HAT, MIN_ESS
from bayesmeta.results.fit import Fit
from bayesmeta.util.errors import enumerated, listing

_LOSS = Citation(
    "Gelfand and Ghosh",
    "Gelfand and Ghosh (1998). Model choice: a minimum posterior predictive loss approach. "
    "Biometrika 85, 1–11.",
)
_SELECTION = Citation(
    "George and McCulloch",
    "George and McCulloch (1997). Approaches for Bayesian variable selection. "
    "Statistica Sinica 7, 339–373.",
)
_BATCH_MEANS = Citation(
    "Jones et al.",
    "Jones, Haran, Caffo and Neath (2006). Fixed-width output analysis for Markov chain Monte "
    "Carlo. Journal of the American Statistical Association 101, 1537–1547.",
)
_LOO = Citation(
    "Vehtari et al.",
    "Vehtari et al. (2017). Practical Bayesian model evaluation using leave-one-out "
    "cross-validation and WAIC. Statistics and Computing 27(5).",
)
_STEPS = Citation(
    "Vevea and Hedges",
    "Vevea and Hedges (1995). A general linear model for estimating effect size in the presence "
    "of publication bias. Psychometrika 60, 419–435.",
)
_WEIGHTS = Citation(
    "Maier, Bartoš and Wagenmakers",
    "Maier, Bartoš and Wagenmakers (2023). Robust Bayesian meta-analysis: Addressing publication "
    "bias with model-averaging. Psychological Methods 28, 107–122.",
)
_RATE_RATIO = "The first group's events were binomial, given the events of both groups"
_DIRECTION = "That direction was taken from the pooled estimate."
_EITHER = "It had a larger Bayes factor than a one-sided filter, which was fitted first."
_SHAPE_OR_FILTER = (
    "The shape of the effects was compared by cross-validation with normal effects under a "
    "publication filter, and also under a two-sided one (p = 0.05) if there were significant "
    "results on both sides."
)
_LIKELIHOODS = {
    "OR": "Each table had the noncentral hypergeometric likelihood, given both its margins",
    "IRR": _RATE_RATIO,
    "RR": f"{_RATE_RATIO}, which treats the risk ratio as a rate ratio",
    "PLO": "Each study's events were binomial",
    "IRLN": "Each study's events were Poisson",
}


@dataclass(frozen=True)
class Methods:
    paragraph: str
    references: list[str]


class Bibliography:
    """The works that have been cited so far."""

    def __init__(self) -> None:
        self._works: set[Citation] = set()

    def cite(self, words: str, work: Citation | None) -> str:
        """The words, followed by the authors of the work if there is one."""
        if work is None:
            return words
        self._works.add(work)
        return f"{words} ({work.authors})"

    @property
    def references(self) -> list[str]:
        return [work.reference for work in sorted(self._works)]


def methods(analysis: Analysis) -> Methods:
    works = Bibliography()
    parts = [x(analysis, works) for x in (_models, _choice, _headline, _bias, _cross_checks)]
    return Methods(joined(_data(analysis), *parts), works.references)


def _data(analysis: Analysis) -> str:
    studies, scale = analysis.studies, find_measure(analysis.studies.measure)
    count = f"{len(studies):,} effect size{'s' * (len(studies) > 1)}"
    if (clusters := analysis.size.clusters) is not None:
        count += f" in {clusters:,} cluster{'s' * (clusters > 1)}"
    on = f" on the {scale.analysed} scale" if studies.measure else ""
    errors = ""
    if studies.assumed_correlation is not None:
        cluster, rho = studies.assumed_correlation
        errors = f" Sampling errors within each {cluster} were assumed to correlate at {rho:g}."
    elif studies.control_groups:
        errors = (
            f" Effects with the same {enumerated(list(studies.control_groups))} shared a control "
            "arm, and their sampling covariance was computed from its summaries."
        )
    elif studies.has_covariance:
        errors = " Sampling errors had a known covariance matrix."
    return f"We analysed {count}{on} with bayesmeta {__version__} for Python.{errors}"


def _models(analysis: Analysis, works: Bibliography) -> str:
    models = [fit.model for fit in analysis.fits.values()]
    kinds = dict.fromkeys(works.cite(x.about.description, x.about.citation) for x in models)
    variants = f", in {len(models)} variants altogether" if len(models) > len(kinds) else ""
    sentence = f"We fitted {enumerated(list(kinds))}{variants}."
    if any(model.select for model in models):
        sentence += (
            f" Moderators were selected by {works.cite('spike-and-slab priors', _SELECTION)}."
        )
    return sentence


def _choice(analysis: Analysis, works: Bibliography) -> str:
    if len(analysis.evidence.fits) == 1:
        return "A fixed rule chose the model to report; the others are for comparison." * (
            len(analysis.fits) > 1
        )
    loss = works.cite("the posterior predictive loss D(m)", _LOSS)
    unit = "study" if analysis.evidence.cluster is None else "cluster"
    loo = works.cite(f"leave-one-{unit}-out cross-validation", _LOO)
    return (
        f"Models were compared by {loss} and by {loo}. A fixed rule chose the model to report: "
        "the most conventional for the design, unless another predicted clearly better, with and "
        "without any outlying effect. Unconverged fits, the fixed-effect model and the "
        "discrete mixture were passed over where there was another."
    ) + f" Only models with the {analysis.variant.settings} below were candidates." * bool(
        analysis.variant.suffix
    )


def _headline(analysis: Analysis, works: Bibliography) -> str:
    fit = analysis.fits[analysis.headline]
    priors = ", ".join(f"{key} ~ {prior!r}" for key, prior in fit.model.priors.items())
    terms, (chains, draws) = fit.model.design.terms, fit.shape
    moderators = f"the standardised moderators {listing(terms, 20)}, and " if terms else ""
    default = default_priors(fit.studies, ["intercept"])["intercept"]
    defaults, sampler = fit.model.priors.get("intercept") == default, fit.sampler_kind
    met = "met" if fit.converged else "did NOT meet"
    checks = f" They {met} the convergence criteria, which include R-hat ≤ {MAX_R_HAT} and an "
    checks += f"effective sample size of {MIN_ESS} or more."
    error = works.cite("batch means", _BATCH_MEANS) if fit.nodes is None else ""
    computed = (
        f"The {chains * draws:,} posterior draws were made {sampler.manner}.{checks} Monte Carlo "
        f"error was estimated by {error}."
        if error
        else "Its posterior was computed by numerical integration."
    )
    return joined(
        *analysis.variant.reasons,
        f"The reported model ({analysis.headline}) had {moderators}the priors {priors}.",
        _likelihood(fit),
        "Default priors take their location and scale from the data." * defaults,
        computed,
        *_published(analysis, works),
        "Pooled estimates are posterior means on the analysis scale, with central 95% intervals.",
        "They and the predictions are averaged over the studies' own moderators." * bool(terms),
        "Each term was called clear if the posterior tail probability of no effect was below 0.05."
        * bool(terms),
        "For the subgroup means, each category was fitted alone, with its own heterogeneity."
        * analysis.separate_tau,
    )


def _likelihood(fit: Fit) -> str:
    if fit.model.count_family() is None:
        return ""
    return (
        f"{_LIKELIHOODS[str(fit.studies.measure)]}. Any continuity correction applied only to the "
        "observed effects that are shown, and to methods that take those as normal."
    )


def _published(analysis: Analysis, works: Bibliography) -> list[str]:
    """Where the published priors of tau come from: the reported model's, and then any others."""
    sentences, told = [], set()
    for name in dict.fromkeys([analysis.headline, *analysis.fits]):
        model = analysis.fits[name].model
        if model.published not in told and (said := credit(model.priors, works.cite, "was")):
            told.add(model.published)
            is_headline = name == analysis.headline
            sentences.append(said if is_headline else f"In the model {name!r}, t{said[1:]}")
    return sentences


def _bias(analysis: Analysis, works: Bibliography) -> str:
    check, fit = analysis.bias_check, analysis.filtered_fit
    compared = _SHAPE_OR_FILTER * (check.cause not in (None, Cause.UNCHECKED))
    if fit is None or (bias := fit.model.bias) is None:
        return compared
    selection = works.cite("a step-function selection model", _STEPS)
    own, name = bias.description(fit.studies.measure), fit.model.with_bias(None).about.name
    prior = works.cite("a flat cumulative Dirichlet prior", _WEIGHTS)
    weighed = [x for x in check.twins if x.factor is not None]
    drawn = ", by the Savage–Dickey ratio where the model was sampled"
    return joined(
        f"The reported model was {selection}, with {own}."
        if check.reported
        else f"Publication bias was assessed by {selection}: the {name} model was refitted with "
        f"{own}. {_EITHER if bias.direction == 'either' else _DIRECTION}",
        f"The weights of publication had {prior}, which for one step is uniform from 0 to 1.",
        "The filter's Bayes factor was computed against the same model without it"
        f"{drawn * any(x.filtered.nodes is None for x in weighed)}." * bool(weighed),
        "The same filter was applied to the smooth mixture, which does not assume normal effects."
        * isinstance(check.mixture, Twins),
        compared,
    )


def _cross_checks(analysis: Analysis, works: Bibliography) -> str:
    checks = [works.cite(x.description, x.citation) for x in used(analysis.cross_checks)]
    return f"The cross-checks were {enumerated(checks)}." if checks else ""
