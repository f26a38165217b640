"""Whether a fit's draws are good enough, and running a sampler until they are."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.results import dm
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util import arviz_compat, validate
from bayesmeta.util.errors import listing
from bayesmeta.util.types import Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

MAX_R_HAT, MIN_ESS = 1.01, 400
MAX_END_MASS = 0.01
_MAX_DIVERGING = 0.002
#: With fewer draws in all than this, an ESS of 400 is out of reach however long the chains run.
_WORTH_EXTENDING = 1000
#: A brief fit's chains are not extended past so many sweeps per kept draw. `loo.refit_budget`
#: allows it as many refits as would take that many sweeps in all, at the fit's own rate.
BRIEF_SWEEPS = 8
BRIEF_REMEDY = (
    "An analysis shows this model only for comparison, and so limits its work. For a full run, fit "
    "the model yourself or name it in a model set."
)


def run(sampler: Sampler, settings: Settings, cap: int, make: Callable[[Draws], "Fit"]) -> "Fit":
    """``cap`` bounds draws × thinning, the length of chain that the kept draws span."""
    kept, thin = settings.draws, 1
    fit = make(sampler.draw(kept))
    sweeps = getattr(sampler, "sweeps", 1)  # Only the mixture's take several sweeps per draw.
    cap = min(cap, BRIEF_SWEEPS * kept // sweeps) if settings.brief else cap
    while True:
        if kept * settings.chains >= _WORTH_EXTENDING and 2 * kept * thin <= cap and unmixed(fit):
            # Doubling the thinning keeps memory level, and drops the oldest third as warm-up.
            thin, old = 2 * thin, kept // 3
            recent = {name: x[:, kept - 2 * old + 1 :: 2] for name, x in fit.draws.items()}
            fit = make(_joined(recent, sampler.draw(kept - old, thin)))
        elif kept < cap // thin and (excess := excess_mcci(fit)):
            wanted = math.ceil(kept * min(1.2 * max(excess.values()) ** 2, 8))
            more = min(wanted, cap // thin) - kept
            fit, kept = make(_joined(fit.draws, sampler.draw(more, thin))), kept + more
        else:
            fit.sweeps = sweeps * thin
            return fit


def _joined(first: Draws, second: Draws) -> Draws:
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in first}


def diagnostics(fit: "Fit") -> pd.DataFrame:
    # The mixture's chains flip the sign of a weight slope freely, so its size is what to watch.
    sizes = np.moveaxis(np.abs(fit.draws.get("weight_slope", np.empty((0, 0, 0)))), -1, 0)
    terms = fit.model.coords().get("weight_moderator", [])
    watched = fit.scalars | {f"weight_slope[{t}]": x for t, x in zip(terms, sizes, strict=True)}
    rows = {name: arviz_compat.ess_and_r_hat(values) for name, values in watched.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["ess", "r_hat"])


def unmixed(fit: "Fit") -> list[str]:
    """What is wrong with the chains. Independent draws have nothing to converge to."""
    if fit.sampler_kind.independent:
        return []
    table, found = fit.diagnostics, []
    if len(high := table["r_hat"][table["r_hat"] > MAX_R_HAT]):
        rounded_up = np.ceil(1000 * high) / 1000
        names = listing(f"{name} ({value:.3f})" for name, value in rounded_up.items())
        found.append(f"R-hat is above {MAX_R_HAT} for {names}")
    if len(low := table["ess"][table["ess"] < MIN_ESS]):
        names = listing(f"{name} ({value:.0f})" for name, value in low.items())
        found.append(f"ESS is below {MIN_ESS} for {names}")
    return found


def excess_mcci(fit: "Fit") -> dict[str, float]:
    """For each half-width that misses its target, how many times too wide it is."""
    target = fit.settings.mcci or {}
    targets = target if isinstance(target, dict) else dict.fromkeys(fit.scalars, target)
    ratios = {}
    for name, wanted in targets.items():
        validate.choice("A key of mcci", name, [*fit.scalars, "dm"])
        ratios[name] = (
            dm.of_draws(fit).mcci if name == "dm" else half_width(fit.scalars[name])
        ) / wanted
    return {name: ratio for name, ratio in ratios.items() if ratio > 1}


def problems(fit: "Fit") -> list[str]:
    faults = unmixed(fit)
    remedy = BRIEF_REMEDY if fit.settings.brief else "Raise draws and max_draws."
    found = [f"{', and '.join(faults)}. {remedy}"] if faults else []
    if wide := excess_mcci(fit):
        names = listing(f"{name} ({ratio:.2g} times)" for name, ratio in wide.items())
        found.append(
            f"At the cap of {fit.shape[1]:,} draws per chain, the MCCI is wider than asked for "
            f"{names}. Raise max_draws."
        )
    if (share := np.mean(fit.draws.get("diverging", 0))) > _MAX_DIVERGING:
        found.append(f"{share:.1%} of the NUTS transitions diverged. Try narrower priors.")
    if (share := np.mean(fit.draws.get("end_mass", 0))) > MAX_END_MASS:
        found.append(f"The two end components hold {share:.1%} of the weight. Raise truncation.")
    return found
