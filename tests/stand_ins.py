"""Fits of models that the package has never heard of, made by relabelling real ones."""

import copy

import numpy as np

import bayesmeta as bm
from bayesmeta.results.about import About, Citation

HEAVY = About(
    "heavy-tailed",
    "a heavy-tailed model",
    "y ~ Normal(xβ + u, v),  u ~ Heavy(tau)",
    citation=Citation("Hale and Hearty", "Hale and Hearty (2001). A made-up work."),
)


class _Changed:
    def __init__(self, model, changes):
        vars(self).update(changes, original=model)

    def __getattr__(self, name):
        return getattr(self.original, name)


def changed(fit, variables=None, **members):
    """The fit with more reported variables, and a model that has these members instead."""
    result, variables = copy.copy(fit), variables or {}
    result._model, result.cache = _Changed(fit.model, members), {}
    result.variables = fit.variables | variables
    if variables:  # Only a sampled model can have more than the quadrature knows.
        result.nodes = None
    result.scalars = fit.scalars | {
        f"{name}{list(place) or ''}": values[:, :, *place]
        for name, values in variables.items()
        for place in np.ndindex(values.shape[2:])
    }
    return result


def by_draws(fit):
    """An exact fit that is summarised from its draws, as an extended one has to be."""
    result = changed(fit)
    result.nodes = None
    return result


def with_namesakes(fit):
    """An extension that adds matrices under the names that other models give a meaning."""
    values = np.random.default_rng(0).gamma(2, size=(*fit.shape, 2, 3))
    names = {"tau", "tau_within", "phi", "included", "n_components", "cell"} - set(fit.variables)
    return changed(fit, dict.fromkeys(sorted(names), values))


def refusing(reason):
    """A function that raises InputError, whatever it is given."""

    def refuse(*arguments):
        raise bm.InputError(reason)

    return refuse


def unable_to_refit(fit):
    result = copy.copy(fit)
    result.refit = refusing("This fit was loaded without its code, so it cannot refit.")
    return result
