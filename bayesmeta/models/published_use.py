"""Published priors in one model: fitting them to its keys, saving them, and saying so.

Each published `Prior` carries its `Source`, so a dict of them can be merged with other priors.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from bayesmeta.data.studies import Studies
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, PriorSet, stem, stretch
from bayesmeta.models.published import Source, required_source, source_for
from bayesmeta.results.questions.sensitivity import FEW_STUDIES
from bayesmeta.util.errors import InputError, enumerated

PUBLISHED = "published"
#: The SDs whose squares add up to about tau².
SCALES = ("tau", "tau_between", "tau_within")
_SLOPES = ("slope", "selection")


def in_effect_units(key: str) -> bool:
    return stem(key) in ("intercept", *_SLOPES, *SCALES)


def for_keys(source: Source, keys: Collection[str]) -> dict[str, Prior]:
    """The source's priors for a model. Its scales take equal shares of the variance."""
    priors, scales = source.priors(), [key for key in SCALES if key in map(stem, keys)]
    tau = priors.pop("tau")
    if len(scales) > 1:
        tau = stretch("tau", tau, 1 / math.sqrt(len(scales))).credited(source)
    return {key: priors[key] for key in priors if key in keys} | dict.fromkeys(scales, tau)


def fitted(given: Priors, studies: Studies, keys: Collection[str]) -> Priors:
    """The user's priors, with the published ones among them made to suit a model's keys."""
    if isinstance(given, str):
        return for_keys(required_source(studies), keys) if given == PUBLISHED else given
    if not isinstance(given, Mapping):
        return given
    sources = {key: x.source for key, x in given.items() if isinstance(x, Prior) and x.source}
    if not sources:
        return given
    source: Source = next((sources[key] for key in SCALES if key in sources), None) or next(
        iter(sources.values())
    )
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
        if ("tau" if key in SCALES else "intercept") in taken and key not in map(stem, own)
    } | own


def carried(priors: Mapping[str, Prior], keys: Collection[str]) -> dict[str, Prior]:
    """What another model takes over: the priors of some keys, and a published one of tau."""
    found = {k: x for k, x in priors.items() if k in keys and not (k in SCALES and x.source)}
    if (source := source_in(priors)) is not None and "tau" not in map(stem, found):
        found["tau"] = source.priors()["tau"]
    return found


def source_in(priors: Mapping[str, Prior]) -> Source | None:
    """That of the priors of tau or, where the effects do not vary, that of the mean."""
    keys = [key for key in priors if stem(key) in SCALES] or ["intercept"]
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


def subject(priors: Mapping[str, Prior]) -> str:
    """What had the published prior of tau, to follow "The prior of". It is empty if nothing did."""
    scales = [stem(key) for key in priors if stem(key) in SCALES]
    published = [key for key in scales if key in priors and priors[key].source]
    if len(scales) > 1 and published:
        return f"{enumerated(published)}, {'each ' * (len(published) > 1)}times √{len(scales)},"
    return "".join(published)


def credit(priors: Mapping[str, Prior]) -> str:
    """A sentence on where the prior of tau comes from, if it is a published one."""
    if not (what := subject(priors)) or (source := source_in(priors)) is None:
        return ""
    said = f"The prior of {what} is {source.description} ({source.citation.authors})."
    return f"{said} {source.doubt}".strip()


def doubt_of_default(prior_set: PriorSet, studies: Studies, clusters: int) -> str:
    """A sentence for a fit whose few studies, or clusters, set the scale of their own prior."""
    k, priors = len(studies), prior_set.priors
    scaled = [
        key
        for key in SCALES
        if key in priors and key not in prior_set.chosen and priors[key].name == "HalfNormal"
    ]
    if not (keys := [x for x in scaled if (k if x == "tau_within" else clusters) <= FEW_STUDIES]):
        return ""
    count = f"{k} {'study' if k == 1 else 'studies'}"
    if clusters < k and keys != ["tau_within"]:
        count = f"{clusters} cluster{'s' * (clusters > 1)}"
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
