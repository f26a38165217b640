"""Which models an analysis fits: those that suit the data, or those of a TOML file."""

import os
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesmeta.data import groupings, relatedness
from bayesmeta.data.design import formula_columns
from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.models import mixture_clusters, registry
from bayesmeta.models.base import Model
from bayesmeta.results.questions.sensitivity import FEWEST_FOR_A_SHAPE
from bayesmeta.util.errors import InputError, suggest

_MAX_BYTES = 1_000_000
_MOST_FOR_A_MIXTURE = 10_000
_FORMULAS = ("moderators", "weight_moderators")


@dataclass(frozen=True)
class ModelSet:
    """Models by name, each a class's name and its options, ready for any studies."""

    models: dict[str, tuple[str, dict[str, Any]]]

    def columns(self, known: Collection[str]) -> list[str]:
        """The columns, of those ``known``, that some model needs. Every row must have them."""
        found: list[str] = []
        for name, (_, options) in self.models.items():
            with blaming(name):
                found += [c for key in _FORMULAS for c in formula_columns(options.get(key), known)]
            found += [] if options.get("cluster") is None else [options["cluster"]]
            found += [c for name in _further(options) for c in groupings.split(name, known)]
        return list(dict.fromkeys(found))

    def build(self, studies: Studies) -> dict[str, Model]:
        studies, built = studies.complete(self.columns(studies.indexed.columns)), {}
        for name, (kind, options) in self.models.items():
            with blaming(name):
                built[name] = registry.build(kind, studies, options)
        return built


def refuse_further(further: Mapping[str, Any]) -> None:
    if further:
        raise InputError(
            f"With a model set, write {' and '.join(further)} in its Multilevel models instead."
        )


def _further(options: Mapping[str, Any]) -> list[str]:
    """The groupings that a model has beside its cluster."""
    related = options.get("related")
    return [*(options.get("groups") or ()), *(related if isinstance(related, Mapping) else ())]


def further_options(cluster: str | None, groups: Any, related: Any) -> dict[str, Any]:
    """The options of `Multilevel` that were given beside its cluster, with the matrices read."""
    matrices = groupings.matrices_in(related).items()
    given = {
        "groups": list(groupings.names_in(groups)),
        "related": {name: relatedness.labelled(matrix, name) for name, matrix in matrices},
    }
    found = {name: value for name, value in given.items() if value}
    if found and cluster is None:
        name = next(iter(found))
        raise InputError(
            f"{name}= (--{name}) needs cluster= (--cluster), the first grouping, such as the paper."
        )
    return found


def suited(
    studies: Studies,
    moderators: Moderators,
    cluster: str | None,
    select: bool,
    further: Mapping[str, Any] | None = None,
) -> tuple[ModelSet, list[str]]:
    """The default models for complete studies, and why any were left out."""
    shared, notes = {"moderators": moderators, "select": select}, []
    models = {"fixed": ("FixedEffect", shared), "two-level": ("TwoLevel", shared)}
    if cluster is not None:
        sizes = np.bincount(studies.cluster_codes(cluster))
        if len(sizes) == 1 or sizes.max() == 1:
            how = "only one cluster" if len(sizes) == 1 else "one study in every cluster"
            notes.append(
                f"{cluster!r} has {how}, so the variance between clusters is not identified and "
                "the three-level and dependent models were not fitted."
            )
        else:
            models["three-level"] = "ThreeLevel", shared | {"cluster": cluster}
            models["dependent"] = "Dependent", shared | {"cluster": cluster}
    if further:
        models["multilevel"] = "Multilevel", {**shared, "cluster": cluster, **further}
    mixtures, note = _mixtures(studies, shared, cluster if "three-level" in models else None)
    return ModelSet(models | mixtures), notes + [note] * bool(note)


def _mixtures(
    studies: Studies, shared: dict[str, Any], cluster: str | None
) -> tuple[dict[str, tuple[str, dict[str, Any]]], str]:
    """Those that suit, and why any others do not."""
    if lack := mixture_clusters.unsupported(studies, cluster):
        return {}, f"The mixtures were not fitted: the mixture {lack}."
    if len(studies) < FEWEST_FOR_A_SHAPE:
        return {}, f"The mixtures were not fitted: a shape needs {FEWEST_FOR_A_SHAPE} studies."
    if len(studies) > _MOST_FOR_A_MIXTURE:
        return {}, (
            f"The mixtures were not fitted: past {_MOST_FOR_A_MIXTURE:,} studies they take very "
            "long. Name them in a model set to fit them anyway."
        )
    smooth, note = shared | {"smooth": True}, ""
    forms = {"mixture": shared} if studies.assumed_correlation is None else {}
    forms["smooth mixture"] = smooth
    if cluster is not None:
        for assign, name in mixture_clusters.NAMES.items():
            forms[name] = smooth | {"cluster": cluster, "assign": assign}
        if studies.column(cluster).nunique() < FEWEST_FOR_A_SHAPE:
            del forms[name := mixture_clusters.NAMES["clusters"]]
            note = f"The {name} was not fitted: its shape needs {FEWEST_FOR_A_SHAPE} clusters."
    return {name: ("Mixture", options) for name, options in forms.items()}, note


def bundled() -> dict[str, Path]:
    """The sets that come with the package, by name. A clone has them in its own ``models/``."""
    installed = Path(__file__).with_name("model_sets")
    folder = installed if installed.is_dir() else Path(__file__).parents[2] / "models"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def read_model_set(
    path: str | os.PathLike[str], moderators: Moderators = None, cluster: str | None = None
) -> ModelSet:
    """A model set in which ``moderators = true`` and ``cluster = true`` stand for these.

    ``path`` may be the name of a bundled set, if no file has that name.
    """
    own = Path(path).expanduser()
    shipped = None if own.is_file() else bundled().get(os.fspath(path))
    file = shipped or own
    document = _parse(file)
    for key in document:
        if key != "models":
            raise InputError(f"{path} has the unknown key {key!r}. {suggest(key, ['models'])}")
    tables = document.get("models")
    if not isinstance(tables, dict) or not tables:
        raise InputError(f'{path} needs a table such as [models.simple] with model = "TwoLevel".')
    given = {"cluster": cluster, **dict.fromkeys(_FORMULAS, moderators)}
    if shipped:
        _require_options(file.stem, tables.values(), given)
    models = {}
    for name, table in tables.items():
        with blaming(name):
            models[name] = _entry(table, given, file.parent)
    for option, keys in (("cluster", ["cluster"]), ("moderators", _FORMULAS)):
        used = any(table.get(key) is True for table in tables.values() for key in keys)
        if given[option] is not None and not used:
            raise InputError(
                f"No model in {path} would use the {option} that you gave. Leave that option out, "
                f"or write {option} = true in a model."
            )
    return ModelSet(models)


def _require_options(name: str, tables: Collection[Any], given: Mapping[str, Any]) -> None:
    """The user has not seen a bundled set's file, so this names all that it lacks at once."""
    wanted = [key for key in ("moderators", "cluster") if any(x.get(key) is True for x in tables)]
    if lacking := [f"{key}= (--{key})" for key in wanted if given[key] is None]:
        raise InputError(f"The model set {name!r} needs {' and '.join(lacking)}.")


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(
            f"There is no model set {path}. Give the path of a TOML file, or one of these names: "
            f"{', '.join(bundled())}."
        )
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a model set: the limit is {_MAX_BYTES:,} bytes.")
    raw = path.read_bytes()
    try:
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not in UTF-8, as TOML must be. Save it as UTF-8.") from None
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _entry(table: Any, given: Mapping[str, Any], folder: Path) -> tuple[str, dict[str, Any]]:
    if not isinstance(table, dict) or "model" not in table:
        raise InputError(
            f'It needs a line such as model = "TwoLevel", one of {", ".join(registry.MODELS)}.'
        )
    options = {key: value for key, value in table.items() if key != "model"}
    registry.check_options(table["model"], options)
    for key, value in given.items():
        if options.get(key) is True and value is None:
            option = key.removeprefix("weight_")
            raise InputError(f"It has {key} = true, so give {option}= (--{option}).")
        if isinstance(options.get(key), bool):
            options[key] = value if options[key] else "1" if key in _FORMULAS else None
    if not isinstance(options.get("cluster"), str | None):
        raise InputError(f"cluster must be true or a column's name; got {options['cluster']!r}.")
    if "groups" in options:
        options["groups"] = list(groupings.names_in(options["groups"]))
    if isinstance(options.get("related"), dict):
        options["related"] = {name: _matrix(x, folder) for name, x in options["related"].items()}
    return table["model"], registry.options_from(options)


def _matrix(path: Any, folder: Path) -> Any:
    """A correlation matrix, whose path is taken from the model set's own folder."""
    if not isinstance(path, str):
        raise InputError(f'Name each file, as in related.species = "tree.csv"; got {path!r}.')
    return relatedness.read_correlation(folder / Path(path).expanduser())


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Model {name!r}: {error}") from None
