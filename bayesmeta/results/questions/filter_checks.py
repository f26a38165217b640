"""When a publication filter is tried unasked, and its place in a sensitivity analysis."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bayesmeta.data.measures import find_measure
from bayesmeta.publication import PublicationBias
from bayesmeta.results.marginals import has_moderated_weights
from bayesmeta.results.protocols import FittedModel
from bayesmeta.results.questions.averaging import pooled_direction
from bayesmeta.results.questions.scope import Units
from bayesmeta.samplers.protocol import GIBBS
from bayesmeta.util.errors import InputError

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: Independent studies, or clusters.
FEWEST_FOR_A_FILTER = 10
WITH_FILTER, WITHOUT_FILTER = "with a publication filter", "without the publication filter"
#: These bound the work on a filtered normal model, and on a filtered mixture.
_MOST, _MOST_FOR_A_MIXTURE = 2000, 200
#: Effects times the length of a chain. A filtered mixture that mixes badly stops at this.
_MOST_WORK = 2_000_000


def most_effects(model: FittedModel) -> int:
    """The most for which this model is fitted with a filter that nobody asked for."""
    return _MOST_FOR_A_MIXTURE if model.about.standing.learns_shape else _MOST


def twin_of(fit: "Fit", model: FittedModel) -> "Fit":
    """A fit of ``model``, which is the fit's own with another filter or none.

    It is made once, so that every check of publication bias gives the same numbers.
    """
    if (key := ("twin", model.bias)) not in fit.cache:
        # No answer of an exact fit depends on its seed, not even where a twin is sampled.
        seed = fit.seed if fit.nodes is None else 0
        settings = replace(fit.settings, seed=seed, mcci=None, brief=False)
        slow = model.bias and model.about.standing.learns_shape and settings.sampler == "auto"
        if slow and settings.max_draws is None:
            k, work = len(model.studies), _MOST_WORK // (2 if has_moderated_weights(fit) else 1)
            longest = min(work // k, GIBBS.longest_chain(k))
            settings = replace(settings, max_draws=max(longest, settings.draws))
        fit.cache[key] = model.sample(settings, fit.progressbar)
    twin: Fit = fit.cache[key]
    return twin


@dataclass(frozen=True)
class FilterCheck:
    #: The check's model by the name of its row, if there is one.
    models: dict[str, FittedModel]
    #: What the reading says of it, or of why there is none.
    note: str = ""


def other_filter(fit: "Fit", units: Units) -> FilterCheck:
    """A filtered model without its filter, and any other with the usual one."""
    model, measure = fit.model, fit.studies.measure
    if model.bias is not None:
        if model.is_extended:
            return FilterCheck({}, "An extended model cannot be tried without its filter.")
        return FilterCheck({WITHOUT_FILTER: model.with_bias(None)})
    if find_measure(measure).null is None or (units.clusters or units.k) < FEWEST_FOR_A_FILTER:
        return FilterCheck({})
    bias = PublicationBias(direction=pooled_direction(fit))
    try:
        filtered = model.with_bias(bias)
    except InputError:
        return FilterCheck({}, "A publication filter was not tried: this model cannot have one.")
    slow = "with moderators on a mixture's weights" * has_moderated_weights(fit)
    if units.k > (most := most_effects(model)):
        slow = f"past {units.count(most)}"
    if slow:
        note = (
            f"A publication filter was not tried, because that is slow {slow}; fit one with bias=."
        )
        return FilterCheck({}, note)
    limit = (
        "It adjusts somewhat even where they were not."
        if bias.counts(fit.studies)[1]
        else "Every result is significant, so any adjustment is an extrapolation, which depends on "
        "the prior and on the assumed shape of the effects."
    )
    return FilterCheck(
        {WITH_FILTER: filtered},
        f"The check {WITH_FILTER} supposes that {bias.favoured(measure)}, the side of the pooled "
        f"estimate, were favoured. {limit}",
    )
