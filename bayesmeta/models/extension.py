"""What a user has added to a model's declaration, and what that means for its results."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.models.prior import uncompiled
from bayesmeta.util.errors import InputError, listing, suggest, warn

Addition = Callable[[Any], object]

ALTERED = (
    "The changes may alter how y is distributed. The posterior allows for that, but D(m), "
    "leave-one-out, study effects and replicates assume the unchanged model's likelihood, so do "
    "not report those."
)
_INDEXING = ("Subtensor", "AdvancedSubtensor1", "AdvancedSubtensor")
#: Results look for these names, so they cannot mean anything else.
_RESERVED = {
    *("theta", "tau", "tau_between", "tau_within", "phi", "slope", "weight_slope", "dm"),
    *("included", "p_included", "cell", "cell_mean", "n_components", "end_mass", "diverging"),
}


@dataclass(frozen=True)
class Extension:
    """All that a fit needs to know of the additions. It holds no code."""

    #: The dimensions of each new variable that is not observed.
    dims: dict[str, list[str]]
    coords: dict[str, list[Any]]
    #: Whether the additions are to the hierarchical form, which has ``theta``.
    hierarchical: bool
    #: The rows of whose true effects the additions say something.
    informed: list[int]
    #: Whether they pick studies or clusters by position, which leaving some out would shift.
    by_position: bool
    #: Whether they say something of the slopes, to which a refit might add one.
    on_slopes: bool
    #: Whether they may change how the studies' data are distributed.
    alters_likelihood: bool

    def record(self) -> dict[str, Any]:
        return {
            "dims": self.dims,
            "coords": self.coords,
            "hierarchical": self.hierarchical,
            "informed": self.informed,
            "by_position": self.by_position,
            "on_slopes": self.on_slopes,
            "alters_likelihood": self.alters_likelihood,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Extension":
        keys = "dims coords hierarchical informed by_position on_slopes alters_likelihood"
        return cls(*(record[key] for key in keys.split()))


def extended(forms: Sequence[Callable[[], Any]], additions: Sequence[Addition]) -> Any:
    """The first form of a declaration that has all that the additions look up, with them added."""
    declared = forms[0]()
    try:
        with declared:
            results = [add(declared) for add in additions]
    except (KeyError, AttributeError) as error:
        if len(forms) > 1:
            return extended(forms[1:], additions)
        if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
            hint = suggest(error.args[0], declared.named_vars)
            raise InputError(f"add looked up {error}, which the model lacks. {hint}") from error
        raise
    if any(isinstance(x, type(declared)) and x is not declared for x in results):
        raise InputError(
            "add returned another PyMC model, which would not be fitted. Declare the additions "
            "in the model that add is given."
        )
    _require_one_value_a_study(declared)
    return declared


def _require_one_value_a_study(declared: Any) -> None:
    """PyMC does not check observations against the labels of their dimensions."""
    k = len(declared.coords["study"])
    for variable in declared.observed_RVs:
        dims = declared.named_vars_to_dims.get(variable.name, ())
        shape = declared.rvs_to_values[variable].type.shape
        if (count := dict(zip(dims, shape, strict=False)).get("study")) not in (None, k):
            raise InputError(
                f"{variable.name!r} has {count} values for {k} studies. Refits have fewer "
                'studies, so look the values up by the labels in model.coords["study"].'
            )


def examined(declared: Any, plain: Any, *, independent: bool) -> Extension:
    """Compare a declaration with the ``plain`` one of the same form."""
    if lost := [v.name for v in plain.free_RVs if v.name not in _names(declared.unobserved_RVs)]:
        raise InputError(
            f"The changed declaration does not sample {listing(lost)}, which a fit needs. Add to "
            "the declaration rather than replacing it, or sample it yourself with pymc.sample."
        )
    new = [v for v in declared.unobserved_RVs if v.name not in plain.named_vars]
    if taken := sorted(_RESERVED.intersection(_names(new))):
        raise InputError(f"A fit has its own meaning for {listing(taken)}. Choose another name.")
    evidence = [v for v in (*declared.observed_RVs, *declared.potentials) if v.name != "y"]
    reached = _steps_back(evidence, plain.named_vars)
    used = {source.name for _, source in reached}
    if alters := not _has_own_likelihood(declared) or "y" in used:
        warn(ALTERED)
    dims = {v.name: _dimensions(declared, v) for v in new}
    named = {dim for own in dims.values() for dim in own if declared.coords.get(dim) is not None}
    coords = {dim: _labels(declared.coords[dim]) for dim in named if dim not in plain.coords}
    return Extension(
        dims,
        coords,
        hierarchical="theta" in plain.named_vars,
        informed=_informed(reached, plain, independent),
        by_position=_by_position([*evidence, *new], plain),
        on_slopes=not used.isdisjoint({"slope", "log_slope", "beta", "p_included"}),
        alters_likelihood=alters,
    )


def uses_theta(declared: Any, plain: Any) -> bool:
    """Whether anything but the model's own likelihood is computed from the true effects."""
    added = [x for name, x in declared.named_vars.items() if name not in plain.named_vars]
    reached = {source.name for _, source in _steps_back(added, plain.named_vars)}
    return "theta" in reached or not _has_own_likelihood(declared)


def _has_own_likelihood(declared: Any) -> bool:
    return "y" in declared.named_vars and hasattr(declared["y"].tag, "bayesmeta")


def _names(variables: Sequence[Any]) -> list[str]:
    return [variable.name for variable in variables]


def _dimensions(declared: Any, variable: Any) -> list[str]:
    given = declared.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [dim or f"{variable.name}_dim_{i}" for i, dim in enumerate(given)]


def _labels(values: Sequence[Any]) -> list[Any]:
    """Labels that JSON and NetCDF can hold."""
    array = np.asarray(values)
    plain = array.ndim == 1 and array.dtype.kind in "biuf"
    return list(array.tolist()) if plain else [str(value) for value in values]


def _operations(outputs: Sequence[Any], own: Collection[str]) -> Iterator[Any]:
    """Each operation between the outputs and the model's own variables."""
    pending, seen = [output.owner for output in outputs], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [source.owner for source in node.inputs if source.name not in own]
            yield node


def _steps_back(outputs: Sequence[Any], own: Collection[str]) -> list[tuple[Any, Any]]:
    """Each (operation, input) by which the outputs depend on one of the model's own variables."""
    return [(node, x) for node in _operations(outputs, own) for x in node.inputs if x.name in own]


def _is_effect(variable: Any, plain: Any) -> bool:
    dims = plain.named_vars_to_dims.get(variable.name, ())
    return variable.name != "y" and not {"study", "cluster", "level"}.isdisjoint(dims)


def _by_position(outputs: Sequence[Any], plain: Any) -> bool:
    """Whether anything is indexed that is, or is computed from, the true effects."""
    own = plain.named_vars
    for node in _operations(outputs, own):
        if type(node.op).__name__ in _INDEXING:
            source = node.inputs[0]
            if source.owner is not None and type(source.owner.op).__name__ == "Shape":
                continue
            sources = [source] if source.name in own else [x for _, x in _steps_back([source], own)]
            if any(_is_effect(x, plain) for x in sources):
                return True
    return False


def _informed(reached: Sequence[tuple[Any, Any]], plain: Any, independent: bool) -> list[int]:
    """All rows, unless independent studies' ``theta`` is used only at fixed positions."""
    from pytensor.graph.basic import Constant

    everything, rows = np.arange(len(plain.coords["study"])), set[int]()
    for node, source in reached:
        if not _is_effect(source, plain):
            continue
        indexing = type(node.op).__name__ in _INDEXING
        fixed = indexing and all(isinstance(index, Constant) for index in node.inputs[1:])
        if not (independent and fixed and source.name == "theta"):
            return list(everything.tolist())
        picked = node.outputs[0].eval({source: everything.astype(float)}, mode=uncompiled())
        rows.update(np.ravel(picked).astype(int).tolist())
    return sorted(rows)
