"""What a reader has to be told where counts leave an effect wholly or half to its prior."""

from collections.abc import Sequence

import numpy as np

from bayesmeta.answers.phrases import joined
from bayesmeta.data.categories import find_categories
from bayesmeta.data.counts import Counts
from bayesmeta.data.design import Design
from bayesmeta.data.measures import find_measure
from bayesmeta.util.errors import listing


def of_the_mean(counts: Counts, *, scaled: bool = False) -> str:
    """Nothing if the counts bound it on both sides. ``scaled`` is for the default prior."""
    effect, (below, above) = find_measure(counts.measure).reported, counts.bounds
    if below and above:
        return ""
    if not (below or above):
        return (
            f"The counts say nothing about the {effect}, because in every study nobody had the "
            "event or everybody did. These numbers are those of the prior."
        )
    side, other = ("below", "upper") if below else ("above", "lower")
    return joined(
        f"The counts bound the {effect} only from {side}, so the estimate and its {other} limit "
        "rest on the prior of the intercept.",
        'The default one is very wide: try priors="published".' * scaled,
    )


def of_categories(counts: Counts, designs: Sequence[Design]) -> str:
    """The categories of moderators whose own counts do not bound their effect on both sides."""
    said = []
    for name in dict.fromkeys(name for design in designs for name in design.columns):
        if (groups := find_categories(designs, name)) is None or not all(counts.bounds):
            continue
        bounds = np.array([counts.take(rows).bounds for rows in groups.rows()]).sum(axis=1)
        for sides, what in enumerate(["say nothing about it", "bound it on one side only"]):
            if labels := [
                repr(str(x)) for x, n in zip(groups.labels, bounds, strict=True) if n == sides
            ]:
                said.append(
                    f"Where {name!r} is {listing(labels, 6)}, the effect rests on the prior, "
                    f"because the counts {what}."
                )
    return joined(*said)
