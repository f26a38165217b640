"""The reading and the figure of the average over models with and without a publication filter."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import impossible, joined, odds, reported_together
from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results.questions import averaging
from bayesmeta.results.questions.averaging import Average
from bayesmeta.util.display import Part
from bayesmeta.util.interface import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Bayes factors from these up are called moderate and strong evidence.
MODERATE, STRONG = 3, 10
_ORIGINS = {
    averaging.ASKED: "",
    averaging.OF_MODEL: "That direction is the fitted model's own.",
    averaging.OF_SIGN: "No direction was given, so it is that of the pooled estimate; pass "
    "direction= if the field would favour another.",
}
_OUTSIDE = (
    "That mean lies outside its interval, because the models with no effect have nearly all the "
    "probability."
)
_CONFLICT = (
    "The priors do not suit these effects, which are far larger or more varied than they allow, so "
    "these results are not to be trusted. Choose priors in the effects' own units."
)
#: The bars of larger factors end here, so that the others can be seen.
_LONGEST_BAR = math.log(1e4)
_NAMES = {"effect": "an effect", "heterogeneity": "heterogeneity", "bias": "such a filter"}


@public("models", "estimates", "direction", "predictive")
@dataclass(frozen=True, repr=False, eq=False)
class BiasAverage(Answer):
    """The average over eight models that `Fit.publication_bias` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        The posterior ``probability`` and inclusion ``bayes_factor`` of the rows ``effect``,
        ``heterogeneity`` and ``bias``.
    reading : str
        The interpretation of the results in plain words.
    models : pandas.DataFrame
        One row per model. The flags ``effect``, ``heterogeneity`` and ``bias`` say what it
        includes. The other columns are its ``log_evidence``, its posterior ``probability``, and the
        posterior means of its parameters on the analysis scale.
    estimates : pandas.DataFrame
        The back-transformed pooled effect ``estimate``, with the limits ``lower`` and ``upper`` of
        its 95% credible interval. The rows average over all the models, over those with an effect,
        and over those with an effect but without or with selection.
    direction : str
        The direction of the results that selection is assumed to favour.
    """

    models: pd.DataFrame = field(kw_only=True)
    estimates: pd.DataFrame = field(kw_only=True)
    direction: str = field(kw_only=True)
    _distribution: EffectDistribution = field(kw_only=True)

    def predictive(self) -> EffectDistribution:
        """Return the model-averaged distribution of the true effect in a new study.

        It describes all studies, published or not. The models with neither an effect nor
        heterogeneity give it a point mass at no effect. Its quantiles and moments include that
        mass, but its density and modes do not.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), priors="published").fit(seed=1)
        >>> lower, upper = fit.publication_bias(direction="less").predictive().interval()
        >>> print(f"{lower:.1f} to {upper:.1f}")
        -1.8 to 1.0
        """
        return self._distribution

    def _body(self) -> list[Part]:
        return [self.table, self.estimates, self.reading]


def answer(found: Average) -> BiasAverage:
    return BiasAverage(
        found.table,
        reading(found),
        partial(draw, found.logs),
        models=found.models,
        estimates=found.estimates,
        direction=found.bias.direction,
        _distribution=found.new_study,
    )


def reading(found: Average) -> str:
    name, intervals, priors = find_measure(found.measure).reported, *found.notes
    (mean, lower, upper), given = (
        reported_together(found.measure, found.means.loc[row], 0.0)
        for row in (averaging.AVERAGED, averaging.GIVEN_AN_EFFECT)
    )
    centre, low, high = found.means.loc[averaging.AVERAGED]
    new = reported_together(found.measure, limits := found.new_study.interval(), 0.0)
    return "\n".join(
        [
            joined(
                _CONFLICT * found.conflict,
                "This averages eight normal models, equally probable beforehand: with and without "
                f"an effect, heterogeneity, and {found.bias.description(found.measure)}.",
                _ORIGINS[found.origin],
                intervals,
            ),
            joined(*(_evidence(str(part), log) for part, log in found.logs.items())),
            joined(
                f"Averaged over all eight, the pooled {name} is {mean} (95% credible interval "
                f"{lower} to {upper}).",
                _OUTSIDE * (not low <= centre <= high),
                "Given an effect, it is {} ({} to {}).".format(*given)
                * (given != [mean, lower, upper]),
                f"In a new study, the true {name} lies between {new[0]} and {new[1]} with 95% "
                "probability.",
                impossible(found.measure, [*found.means.to_numpy().ravel(), *limits]),
                priors,
                "The factors depend on the priors.",
            ),
        ]
    )


def _evidence(part: str, log: float) -> str:
    name, size = _NAMES[part], abs(log)
    factor = f"Bayes factor {odds(log)}" if log > 0 else f"Bayes factor 1/{odds(size)}"
    if size < math.log(MODERATE):
        open_ = ", so publication bias is neither shown nor ruled out" * (part == "bias")
        return f"The data say little for or against {name} ({factor}){open_}."
    strength = "strong" if size >= math.log(STRONG) else "moderate"
    claim = f"There is {strength} evidence {'for' if log > 0 else 'against'} {name} ({factor})."
    if part != "bias":
        return claim
    if log < 0:
        return f"{claim} That does not rule out a mild filter, or bias of another kind."
    return (
        f"{claim} Skewed true effects can look like a filter to these models; "
        "Mixture(smooth=True, bias=...) does not assume normal ones."
    )


def draw(logs: pd.Series, ax: "Axes | None") -> "Axes":
    from bayesmeta.draw.bars import evidence

    return evidence(logs.rename({"bias": "publication bias"}), longest=_LONGEST_BAR, ax=ax)
