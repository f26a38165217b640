"""The audit: the studies as they were read, and whatever looks like a mistake."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.data import cell_values, strays
from bayesmeta.data.io.source import Source
from bayesmeta.data.measures import find_measure
from bayesmeta.data.phrases import option
from bayesmeta.data.read import Context, read
from bayesmeta.data.studies import GIVEN_LABELS, SOURCES, Studies
from bayesmeta.util.display import Part, Printable
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

_DOMINANT_SHARE = 0.9
_FEW_ROWS = 100


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Printable):
    """The result of `check`, which prints as a report.

    Attributes
    ----------
    studies : Studies
        The studies as they were read.
    suspicions : tuple of str
        A sentence or two on each thing that looks like a mistake. It is empty if nothing does.
    """

    studies: Studies
    suspicions: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Convert the audit to plain values that can be written as JSON.

        Returns
        -------
        dict
            The number of studies ``k``, the ``measure``, the source's ``columns`` by role, the
            ``studies`` as one dict per study with every column, the ``excluded`` rows, the
            ``notes`` on reading and the ``suspicions``.

        Examples
        --------
        >>> audit = bm.check(bm.datasets.load("bcg")).to_dict()
        >>> audit["k"], audit["columns"]["effect"]
        (13, 'yi')
        """
        studies = self.studies
        return {
            "k": len(studies),
            "measure": studies.measure,
            "columns": dict(studies.roles),
            "studies": _records(studies.frame),
            "excluded": _records(studies.excluded),
            "notes": list(studies.notes),
            "suspicions": list(self.suspicions),
        }

    def _parts(self) -> list[Part]:
        studies = self.studies
        parts: list[Part] = [f"{studies.heading()}.", _overview(studies)]
        if studies.left_out:
            parts += ["Left out:", studies.excluded.set_index("row")]
        for title, lines in ("Notes", studies.notes), ("Suspicions", self.suspicions):
            if lines:
                parts.append("\n- ".join([f"{title}:", *lines]))
        return parts if self.suspicions else [*parts, "Nothing looks suspicious."]


def check(source: Studies | Source, **options: Any) -> Audit:
    """Show the studies as they were read, and look for mistakes before anything is fitted.

    It looks for unlogged ratios, standard errors mixed up with variances, effects that their raw
    summaries contradict, duplicated rows, one study with nearly all the weight, a value far from
    all the others, and categories spelt in two ways.

    Parameters
    ----------
    source : Studies, str, path-like or DataFrame
        The studies, or a table that `read_studies` accepts.
    **options : Any
        Options of `read_studies`. They cannot be given if ``source`` has been read already.

    Returns
    -------
    Audit
        The findings, which print as a report. It has ``studies``, ``suspicions`` and ``to_dict()``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"yi": [0.2, 0.5, 0.3], "vi": [0.04, 0.05, 0.0003]})
    >>> print(bm.check(table).suspicions[0])
    One study, row 3 (counting from 1), has 98.7% of the inverse-variance weight.
    Check its variance and units.
    """
    if isinstance(source, Studies) and options:
        raise InputError(
            f"These studies have been read already, so {listing(options)} cannot apply. "
            "Pass the file or DataFrame instead."
        )
    studies = (
        source if isinstance(source, Studies) else read(source, options, Context(auditing=True))
    )
    checks = (_unlogged, _duplicates, _dominant, strays.sentences, _spellings)
    found = [sentence for look in checks for sentence in look(studies)]
    return Audit(studies, tuple(dict.fromkeys([*studies.doubts, *found])))


def _overview(studies: Studies) -> pd.DataFrame:
    kind, se = find_measure(studies.measure), np.sqrt(studies.v)
    columns = {"study": studies.labels, "yi": studies.y, "vi": studies.v, "se": se}
    margin = special.ndtri(0.975) * se
    with np.errstate(over="ignore"):
        if kind.is_transformed:
            columns[kind.reported] = kind.back(studies.y)
        columns["95% lower"] = kind.back(studies.y - margin)
        columns["95% upper"] = kind.back(studies.y + margin)
    columns["weight %"] = 100 * _weights(studies)
    if SOURCES in studies.indexed:
        columns["from"] = studies.indexed[SOURCES].to_numpy()
    return pd.DataFrame(columns, index=studies.indexed.index.rename("row"))


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    plain = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return list(json.loads(json.dumps(plain, default=str), parse_constant=str))


def _weights(studies: Studies) -> Array:
    return np.asarray(1 / studies.v / np.sum(1 / studies.v))


def _unlogged(studies: Studies) -> Iterator[str]:
    """Ratios scatter around 1 and are never negative; their logs seldom look like that."""
    roles, y = dict(studies.roles), studies.y
    if not find_measure(studies.measure).is_ratio or "effect" not in roles or len(y) < 4:
        return
    if strays.is_as_given(studies) and y.min() > 0 and np.median(y) > 0.6 and "lower" not in roles:
        yield (
            f"Column {roles['effect']!r} was read as log ratios, but all its values are positive "
            f"and their median, {np.median(y):.3g}, is large for a log. If they are unlogged "
            f"ratios, give {option('scale', 'natural')}."
        )


def _duplicates(studies: Studies) -> Iterator[str]:
    """Rounded effects agree by chance, so the rest of the row or the label must agree too."""
    frame = studies.indexed
    twins = frame.duplicated(["yi", "vi"], keep=False).to_numpy()
    if not twins.any() or (np.ptp(studies.y) == 0 and len(frame) > 2):
        return
    label = dict(studies.roles).get("label")
    naming = ("study", GIVEN_LABELS, label, "Unnamed: 0")
    others = [name for name in frame if name not in naming]
    used = ("yi", "vi", "yi (as given)", "vi (as given)", *dict(studies.roles).values())
    candidates = frame[twins].astype(str)
    same = candidates.duplicated(others, keep=False).to_numpy()
    rounding = cell_values.rounding(studies.y[twins])
    if len(frame) > _FEW_ROWS:  # Among many rows, even whole ones agree by chance.
        same = same & (rounding < 1e-4)
    elif sum(frame[name].nunique() > 2 for name in others if name not in used) < 2:
        same = same & (rounding < 1e-3)  # Nothing else tells a copy from a tie.
    if GIVEN_LABELS in frame:
        same = same | candidates.duplicated([GIVEN_LABELS, "yi", "vi"], keep=False).to_numpy()
    if same.any():
        mask = np.zeros(len(frame), bool)
        mask[np.flatnonzero(twins)[same]] = True
        yield (
            f"The same effect and variance appear more than once in {studies.name_rows(mask)}. "
            "Check that no study was entered twice."
        )


def _dominant(studies: Studies) -> Iterator[str]:
    weights = _weights(studies)
    if len(studies) > 2 and weights.max() > _DOMINANT_SHARE:
        yield (
            f"One study, {studies.name_rows(weights == weights.max())}, has {weights.max():.1%} "
            "of the inverse-variance weight. Check its variance and units."
        )


def _spellings(studies: Studies) -> Iterator[str]:
    for name, column in studies.indexed.items():
        if name == "study" or column.dtype.kind != "O":
            continue
        if pair := cell_values.near_duplicates(column.dropna().astype(str).unique()):
            yield (
                f"Column {name!r} has both {pair[0]!r} and {pair[1]!r}, which count as "
                "different categories. If they are one, spell them alike."
            )
