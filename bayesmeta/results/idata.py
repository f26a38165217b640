"""A fit as the groups of ArviZ's data format."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta._version import __version__
from bayesmeta.util.types import Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


def groups(fit: "Fit", *, per_study: bool = True) -> dict[str, Any]:
    """xarray data sets by group. Without ``per_study``, none has values per draw and study."""
    import xarray

    coords = {"chain": np.arange(fit.shape[0]), "draw": np.arange(fit.shape[1])}
    coords |= fit.model.coords()
    attrs = {"inference_library": "bayesmeta", "inference_library_version": __version__}

    dims = fit.model.dims()

    def dataset(variables: Draws, leading: tuple[str, ...] = ("chain", "draw")) -> Any:
        data = {}
        for name, values in variables.items():
            unnamed = [f"{name}_dim_{i}" for i in range(values.ndim - len(leading))]
            data[name] = (*leading, *dims.get(name, unnamed)[: len(unnamed)]), values
        # PyMC draws a variable anew, in silence, if the labels of its dimensions are missing.
        named = [dim for name in data for dim in dims.get(name, ()) if dim in coords]
        used = {dim: coords[dim] for dim in (*leading, *named)}
        return xarray.Dataset(data, used, attrs)

    found = _per_study(fit) if per_study else {"posterior": {}}
    free = fit.model.free_variables(fit.draws, found["posterior"].get("theta"), fit.rng(5))
    own = fit.variables | {name: x for name, x in free.items() if name not in fit.variables}
    found["posterior"] = {name: x.copy() for name, x in own.items()} | found["posterior"]
    if stats := {n: x for n, x in fit.draws.items() if n in ("diverging", "end_mass")}:
        found["sample_stats"] = stats
    result = {group: dataset(variables) for group, variables in found.items()}
    return result | {"observed_data": dataset({"y": fit.studies.y.copy()}, ())}


def _per_study(fit: "Fit") -> dict[str, Draws]:
    effects, rng = fit.effects, fit.rng(2)
    replicates = fit.collect("Replicating the data", lambda d: effects.draw_replicate(d, rng))
    likelihood = fit.collect("Computing log likelihoods", effects.log_likelihood)
    return {
        "posterior": {"theta": true_effects(fit).reshape(*fit.shape, -1)},
        "posterior_predictive": {"y": replicates.reshape(*fit.shape, -1)},
        "log_likelihood": {"y": likelihood.reshape(*fit.shape, -1)},
    }


def true_effects(fit: "Fit") -> Any:
    rng = fit.rng(1)
    return fit.collect("Drawing the true effects", lambda d: fit.effects.draw_true(d, rng))
