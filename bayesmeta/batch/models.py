"""Which models a batch fits to every group."""

import os
from collections.abc import Sequence
from typing import Any

from bayesmeta.data.formula import Moderators
from bayesmeta.models.mixture_clusters import NAMES
from bayesmeta.models.sets import ModelSet, bundled, read_model_set, refuse_further
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError

Models = str | os.PathLike[str] | Sequence[str] | None

#: The names that `analyze` uses.
NAMED: dict[str, tuple[str, dict[str, Any]]] = {
    "fixed": ("FixedEffect", {}),
    "two-level": ("TwoLevel", {}),
    "three-level": ("ThreeLevel", {}),
    "dependent": ("Dependent", {}),
    "mixture": ("Mixture", {}),
    "smooth mixture": ("Mixture", {"smooth": True}),
    **{name: ("Mixture", {"smooth": True, "assign": assign}) for assign, name in NAMES.items()},
    "multilevel": ("Multilevel", {}),
}
_CLUSTERED = ("three-level", "dependent", "multilevel", *NAMES.values())


def is_set(text: str) -> bool:
    """Whether it names a model set, and not models."""
    return "." in text or text in bundled()


def choose(
    models: Models, moderators: Moderators, cluster: str | None, further: dict[str, Any]
) -> ModelSet:
    """``further`` has the groupings beside the cluster, as options of `Multilevel`."""
    if models is None:
        models = "multilevel" if further else "two-level" if cluster is None else "three-level"
    if isinstance(models, os.PathLike) or (isinstance(models, str) and is_set(models)):
        refuse_further(further)
        return _without_matrices(read_model_set(models, moderators, cluster))
    names = [models] if isinstance(models, str) else models
    if not isinstance(names, list | tuple) or not names:
        raise InputError(
            "models must be a name such as 'two-level', a list of names, the path of a TOML file, "
            f"or the name of a bundled model set ({', '.join(bundled())}); got {models!r}."
        )
    chosen = {}
    for name in names:
        kind, options = NAMED[validate.choice("models", name, NAMED)]
        if name in _CLUSTERED and cluster is None:
            raise InputError(f"The {name} model needs cluster= (--cluster).")
        grouping = {"cluster": cluster} if name in _CLUSTERED else {}
        grouping |= further if name == "multilevel" else {}
        chosen[name] = kind, options | grouping | {"moderators": moderators}
    if further and "multilevel" not in chosen:
        raise InputError(
            f"None of these models would use the {' and '.join(further)} that you gave. Leave "
            "that out, or add 'multilevel'."
        )
    if cluster is not None and not chosen.keys() & set(_CLUSTERED):
        raise InputError(
            "None of these models would use the cluster that you gave. Leave that option out, or "
            "add one such as 'three-level' or 'clustered mixture'."
        )
    return ModelSet(chosen)


def with_options(chosen: ModelSet, **options: Any) -> ModelSet:
    """The models, with each option that was given for those that do not set it themselves."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if all(name in own for _, own in chosen.models.values()):
            raise InputError(f"Every model of this set has its own {name}, so leave {name}= out.")
    return ModelSet({name: (kind, given | own) for name, (kind, own) in chosen.models.items()})


def _without_matrices(chosen: ModelSet) -> ModelSet:
    for name, (_, options) in chosen.models.items():
        # A grouping's correlation is matched by label, so it can serve every group.
        if "related" in options and not isinstance(options["related"], dict):
            raise InputError(f"Model {name!r}: related cannot apply to many groups. Use cluster.")
    return chosen
