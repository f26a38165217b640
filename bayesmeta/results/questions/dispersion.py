"""What the paper's mixture does to heterogeneity when it rescales the sampling variances."""

from typing import TYPE_CHECKING

from bayesmeta.results import marginals
from bayesmeta.results.questions.quantities import has_parameter
from bayesmeta.util.display import rounded

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: The factors beyond which phi is far from 1: always, and if its interval excludes 1.
_FAR, _CLEARLY_FAR = 2.0, 1.5


def doubt_of_phi(fit: "Fit", name: str = "The mixture") -> str:
    """What a reader has to be told if ``phi`` is far from 1, and else ""."""
    if not has_parameter(fit, "phi"):
        return ""
    phi = marginals.scalar(fit, "phi")
    median, (_, lower, upper) = phi.median, phi.interval()
    if max(median, 1 / median) <= (_FAR if lower <= 1 <= upper else _CLEARLY_FAR):
        return ""
    value, first, last = (rounded(x, 2, phi.mcci) for x in (median, lower, upper))
    harm = (
        "count true differences as sampling error and make tau and I² too small"
        if median > 1
        else "count sampling error as true differences and make tau and I² too large"
    )
    return (
        f"{name} multiplies every sampling variance by phi = {value} (95% credible interval "
        f"{first} to {last}), so it may {harm}. Mixture(smooth=True) takes the variances as given."
    )
