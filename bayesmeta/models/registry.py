"""Making a model from plain values, as a saved fit or a model set holds them."""

import inspect
from collections.abc import Mapping
from typing import Any

from bayesmeta import publication
from bayesmeta.data.studies import Studies
from bayesmeta.models.base import MODELS, Model
from bayesmeta.models.prior import Prior
from bayesmeta.models.published import published_priors
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, suggest


def check_options(kind: str, options: Mapping[str, Any]) -> None:
    known = list(inspect.signature(MODELS[validate.choice("model", kind, MODELS)]).parameters)[1:]
    for name in options:
        if name not in known:
            raise InputError(f"{kind} has no option {name!r}. {suggest(name, known)}")


def build(kind: str, studies: Studies, options: Mapping[str, Any]) -> Model:
    check_options(kind, options)
    return MODELS[kind](studies, **options)


def priors_from(records: Any) -> dict[str, Prior] | str:
    """Priors from tables such as ``{"tau": {"dist": "HalfNormal", "sigma": 0.5}}``."""
    if isinstance(records, str):
        return records
    if isinstance(records, Mapping) and "published" in records:
        others = {key: record for key, record in records.items() if key != "published"}
        return _published(records["published"]) | _tables(others)
    return _tables(records)


def _published(setting: Any) -> dict[str, Prior]:
    if not isinstance(setting, Mapping) or "measure" not in setting:
        raise InputError(
            'Write priors = "published", or a setting such as priors.published = { measure = '
            f'"OR", outcome = "mortality", comparison = "drug_vs_control" }}; got {setting!r}.'
        )
    for name in setting:
        validate.choice(
            "A key of priors.published", name, inspect.signature(published_priors).parameters
        )
    return published_priors(**setting)


def _tables(records: Any) -> dict[str, Prior]:
    if not isinstance(records, Mapping) or not all(
        isinstance(record, Mapping) and "dist" in record for record in records.values()
    ):
        raise InputError(
            'Write a prior as priors.tau = { dist = "HalfNormal", sigma = 0.5 }, or name a '
            f'preset, as in priors = "published"; got {records!r}.'
        )
    return {key: _prior_from(record) for key, record in records.items()}


def options_from(records: Mapping[str, Any]) -> dict[str, Any]:
    """Options in which each table such as ``{"dist": "StudentT", "nu": 4}`` is a `Prior`."""
    options = dict(records)
    for name, value in records.items():
        if name == "priors":
            options[name] = priors_from(value)
        elif name == "bias":
            options[name] = publication.from_record(value)
        elif name != "related" and isinstance(value, Mapping) and "dist" in value:
            options[name] = _prior_from(value)
    return options


def _prior_from(record: Mapping[str, Any]) -> Prior:
    return Prior(record["dist"], **{name: x for name, x in record.items() if name != "dist"})
