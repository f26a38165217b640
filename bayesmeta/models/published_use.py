"""Published priors in one model: fitting them to its keys, saving them, and saying so.

Each published `Prior` carries its `Source`, so a dict of them can be merged with other priors.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from typing import Any

from bayesmeta.answers.phrases import joined
from bayesmeta.data.studies import Studies
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, PriorSet, stem, stretch
from bayesmeta.models.published import RHODES, Source, required_source, source_for
from bayesmeta.results.about import Citation
from bayesmeta.results.questions.sensitivity import FEW_STUDIES
from bayesmeta.results.summary import is_a_grouping
from bayesmeta.util.errors import InputError, enumerated
from bayesmeta.util.types import Array

PUBLISHED = "published"
#: The SDs whose squares add up to about tau².
SCALES = ("tau", "tau_between", "tau_within", "tau_cluster")
_SLOPES = ("slope", "selection")


def _is_scale(key: str) -> bool:
    return stem(key) in SCALES or is_a_grouping(str(key))


def _scales(keys: Collection[str]) -> list[str]:
    """The SDs among some keys, whether a key puts the prior on the SD or on its square."""
    stems = list(map(stem, keys))
    return [*filter(is_a_grouping, map(str, stems)), *(key for key in SCALES if key in stems)]


def in_effect_units(key: str) -> bool:
    return key in ("intercept", *_SLOPES) or _is_scale(key)


def for_keys(source: Source, keys: Collection[str]) -> dict[str, Prior]:
    """The source's priors for a model that has these keys."""
    priors, stems = source.priors(), set(map(stem, keys))
    tau, scales = priors.pop("tau"), _scales(keys)
    if len(scales) > 1:
        tau = stretch("tau", tau, 1 / _divisor(source, len(scales))[0]).credited(source)
    found = {key: priors[key] for key in priors if key in keys} | dict.fromkeys(scales, tau)
    if "sigma_omega" in stems and tau.name == "LogStudentT":
        # A mixture's studies may all share one component, and then say little of tau_between.
        # Under a log-t its mean effect would have no variance, and so no Monte Carlo estimate.
        nu, mu, sigma = tau.parameters.values()
        stand_in = Prior("LogNormal", mu=mu, sigma=sigma * math.sqrt(nu / (nu - 2)))
        found["tau_between"] = stand_in.credited(source)
    return found


def _divisor(source: Source, scales: int) -> tuple[float, str]:
    """Scales that are so much smaller than tau give a total with about its 95th percentile."""
    if source.citation == RHODES:
        return float(scales), f"{scales}"
    return math.sqrt(scales), f"√{scales}"


def fitted(given: Priors, studies: Studies, keys: Collection[str]) -> Priors:
    """The user's priors, with the published ones among them made to suit a model's keys."""
    if isinstance(given, str):
        return for_keys(required_source(studies), keys) if given == PUBLISHED else given
    if not isinstance(given, Mapping):
        return given
    sources = {key: x.source for key, x in given.items() if isinstance(x, Prior) and x.source}
    if not sources:
        return given
    source: Source = next(
        (sources[key] for key in _scales(sources) if key in sources), None
    ) or next(iter(sources.values()))
    whole, suited = source.priors(), for_keys(source, keys)
    taken = [key for key in ("intercept", "tau") if key in sources and given[key] == whole[key]]
    if taken and not source.suits(studies.measure):
        raise InputError(
            f"These are the published priors for {source.measure}, but the studies' measure is "
            f"{studies.measure}. Use priors='published', or published_priors({studies.measure!r})."
        )
    # A published prior that was moved to another key is the user's own choice there.
    own = {
        key: prior.credited(None) if key in sources and prior != suited.get(key) else prior
        for key, prior in given.items()
        if key not in taken
    }
    return {
        key: prior
        for key, prior in suited.items()
        if ("tau" if _is_scale(key) else "intercept") in taken and key not in map(stem, own)
    } | own


def carried(priors: Mapping[str, Prior], keys: Collection[str]) -> dict[str, Prior]:
    """What another model takes over: the priors of some keys, and a published one of tau."""
    found = {k: x for k, x in priors.items() if k in keys and not (_is_scale(k) and x.source)}
    if (source := source_in(priors)) is not None and "tau" not in map(stem, found):
        found["tau"] = source.priors()["tau"]
    return found


def source_in(priors: Mapping[str, Prior]) -> Source | None:
    """That of the priors of tau or, where the effects do not vary, that of the mean."""
    keys = list(filter(_is_scale, priors)) or ["intercept"]
    return next((priors[key].source for key in keys if priors[key].source), None)


def record(priors: Mapping[str, Prior]) -> dict[str, Any]:
    sources = {key: asdict(prior.source) for key, prior in priors.items() if prior.source}
    return {"published_priors": sources} if sources else {}


def restored(priors: Mapping[str, Prior], saved: Mapping[str, Any]) -> dict[str, Prior]:
    sources = saved.get("published_priors", {})
    return {
        key: prior.credited(Source(**sources[key])) if key in sources else prior
        for key, prior in priors.items()
    }


def credit(
    priors: Mapping[str, Prior],
    cite: Callable[[str, Citation], str] = lambda words, work: f"{words} ({work.authors})",
    verb: str = "is",
) -> str:
    """Where the prior of tau comes from, if it is a published one."""
    scales = list(filter(_is_scale, priors))
    published = [key for key in scales if priors[key].source]
    if not published or (source := source_in(priors)) is None:
        return ""
    factor = f"{_divisor(source, len(scales))[1]}·" * (len(scales) > 1)
    subject = " and of ".join(factor + key for key in published)
    replaced = [x for x in published if source.citation == RHODES and priors[x].name == "LogNormal"]
    return joined(
        f"The prior of {subject} {verb} {cite(source.description, source.citation)}.",
        f"For {enumerated(replaced)}, that log-t {verb} replaced by the log-normal whose log has "
        "the same mean and SD."
        if replaced
        else "",
        source.doubt,
    )


def doubt_of_default(
    prior_set: PriorSet, studies: Studies, units: Array, levels: Mapping[str, int] | None = None
) -> str:
    """A sentence for a fit whose few studies, or clusters, set the scale of their own prior.

    ``units`` has the cluster of each study that says something about its effect, and ``levels``
    the size of each grouping, by the key of its prior.
    """
    k, clusters, priors = len(units), len(set(units)), prior_set.priors
    scaled = [
        key
        for key in _scales(priors)
        if key in priors and key not in prior_set.chosen and priors[key].name == "HalfNormal"
    ]
    sizes = {"tau_within": k, **(levels or {})}
    keys = [x for x in scaled if sizes.get(x, clusters) <= FEW_STUDIES]
    if not (keys and k):
        return ""
    count = f"{k} {'study' if k == 1 else 'studies'}"
    if clusters < k and keys != ["tau_within"]:
        count = f"{clusters} cluster{'s' * (clusters > 1)}"
    if few := [str(sizes[key]) for key in keys if is_a_grouping(key)]:
        count = f"{enumerated(few)} level{'s' * (few != ['1'])}"
    count += " with informative counts" * (k < len(studies))
    own = ", ".join(f"{key!r}: Prior('HalfNormal', sigma=...)" for key in keys)
    remedy = f"a prior from your field, as in priors={{{own}}}"
    if source_for(studies) is not None:
        remedy = 'priors="published"'
    elif studies.measure is None:
        remedy += ', or state the measure and use priors="published"'
    return (
        f"With only {count}, the prior of {enumerated(keys)} matters, and this default takes its "
        f"scale from the same data. Try {remedy}."
    )
