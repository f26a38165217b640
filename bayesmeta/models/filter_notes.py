"""What a model with a publication filter says of itself."""

from dataclasses import replace

import numpy as np

from bayesmeta.answers.phrases import joined
from bayesmeta.data.studies import Studies
from bayesmeta.publication import PublicationBias, note_on_intervals
from bayesmeta.results.about import About

NOT_AVERAGED = (
    "publication_bias() averages forms of TwoLevel with normal effects and normal estimates, and "
    "without moderators, clusters or extensions. Ask it of such a fit, or fit this model with and "
    "without bias=PublicationBias(...) and judge the two with compare()."
)
NO_FACTORS = (
    "With bias=, Bayes factors are for FixedEffect and TwoLevel as they are declared, without "
    "moderators or clusters. Judge this model with compare()."
)


def described(about: About, bias: PublicationBias, measure: str | None) -> About:
    return replace(
        about,
        name=f"{about.name}, filtered",
        description=f"{about.description}, with {bias.description(measure)}",
        equation=f"{about.equation}; then y is published with the weight of its p-value",
    )


def caveat(bias: PublicationBias | None, studies: Studies, cluster: str | None) -> str:
    if bias is None:
        return ""
    return joined(
        f"The model has {bias.description(studies.measure)}. Its results are those of all "
        "studies, published or not. Each publication[...] parameter is the chance that such a "
        "result is published, relative to a significant one. Its prior keeps it below 1, so the "
        "model corrects a little even without bias.",
        note_on_intervals(bias, studies),
        "" if cluster is None else _of_clusters(studies, cluster),
    )


def mostly_single(studies: Studies, cluster: str | None) -> bool:
    """Whether there are clusters, and most have one effect."""
    if cluster is None:
        return False
    return bool(np.mean(np.bincount(studies.cluster_codes(cluster)) == 1) > 0.5)


def _of_clusters(studies: Studies, cluster: str) -> str:
    single = mostly_single(studies, cluster)
    return (
        "The filter acts on each effect within its cluster, and no cluster is taken to be lost as "
        "a whole. If whole clusters went unpublished, the correction is too small."
    ) + " Most clusters here have one effect, so compare TwoLevel without cluster=." * single
