"""Finding the arm that the rows of each group share, and checking that they do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmeta.data import summary_columns
from bayesmeta.data.arms import ADDED, SUMMARIES, Arms
from bayesmeta.data.phrases import summary_option
from bayesmeta.data.studies import Studies
from bayesmeta.util.errors import InputError, enumerated, warn
from bayesmeta.util.types import Array

#: A control arm that is smaller than this share of the others may have been split already.
_SMALL = 0.65


class Comparisons(NamedTuple):
    """The arms of every row of some studies."""

    studies: Studies
    #: Shape (2 arms, summaries, rows), with the size last among the summaries.
    values: Array
    added: Array
    turned: Array
    #: For each arm, the columns that its summaries came from.
    columns: list[list[str]]

    @property
    def complete(self) -> Array:
        """The rows that have more than their arms' sizes."""
        return np.asarray(~np.isnan(self.values).any(axis=(0, 1)))

    @property
    def are_counts(self) -> bool:
        return self.values.shape[1] == 2

    def name(self, groups: Sequence[Array]) -> str:
        rows = np.concatenate(groups)
        return self.studies.name_rows(np.isin(np.arange(len(self.studies)), rows))

    def named_columns(self, *arms: int) -> str:
        names = [repr(name) for arm in arms for name in self.columns[arm]]
        return f"column{'s' * (len(names) > 1)} {enumerated(names)}"


def comparisons(studies: Studies, rows: Array) -> Comparisons:
    """The studies' arms. Those of ``rows`` must have sizes at least."""
    if studies.arms is None:
        raise InputError(
            "These studies were saved without their arms' summaries, which with_shared_control "
            "needs. Read the table again."
        )
    names = SUMMARIES[str(studies.measure)]
    sizes = [own[-1] for own in names]
    arms = studies.arms.at(studies.indexed.index.to_numpy()).filled_from(_sizes(studies, sizes))
    blank = np.full(len(studies), np.nan)
    found = Comparisons(
        studies,
        np.array([[arms.cells.get(name, blank) for name in own] for own in names]),
        np.nan_to_num(arms.cells.get(ADDED, blank)),
        np.isin(arms.rows, arms.turned),
        [list(dict.fromkeys(arms.columns[n] for n in own if n in arms.columns)) for own in names],
    )
    if lacking := [name for name in sizes if name not in arms.columns]:
        raise InputError(
            f"with_shared_control needs the arms' summaries, or at least {enumerated(sizes)}, but "
            f"no column was found for {enumerated(lacking)}. Give the columns those names, or name "
            f"every summary when you read the table, as in {summary_option(lacking[0])}."
        )
    if len(absent := rows[~(found.values[:, -1, rows] > 0).all(axis=0)]):
        raise InputError(
            "with_shared_control needs the size of both arms, but column "
            f"{arms.columns[sizes[0]]!r} or {arms.columns[sizes[1]]!r} lacks it in "
            f"{found.name([absent])}. Fill it in, or leave those rows out."
        )
    return found


def _sizes(studies: Studies, names: list[str]) -> Arms:
    """Sizes that stand beside given estimates, where reading had no use for them."""
    assert studies.arms is not None
    table = studies.raw_table()
    if studies.arms.columns.keys() >= set(names):
        found = {name: studies.arms.columns[name] for name in names}
    else:
        found = summary_columns.find(table, str(studies.measure), {})
    cells = {name: table.numbers(found[name]) for name in names if found.get(name) in table.columns}
    # A size that was summed is recorded under the column of non-events, which is not a size.
    read = studies.arms.at(table.rows).cells
    cells = {name: x for name, x in cells.items() if not (np.abs(x - read.get(name, x)) > 0).any()}
    return Arms(table.rows, cells, {name: found[name] for name in cells})


def _alike(arms: Array) -> bool:
    """Whether some arms, shape (summaries, rows), agree in all that they report."""
    lowest, highest = np.fmin.reduce(arms, axis=1), np.fmax.reduce(arms, axis=1)
    return not (highest - lowest > 1e-9 * np.abs(highest)).any()


def shared_first(found: Comparisons, groups: list[Array], by: list[str]) -> Array:
    """For each row, whether the arm that it shares is its first."""
    complete, first = found.complete, np.zeros(len(found.studies), bool)
    # Equal sizes alone are too common to show that the first arm is shared.
    alike = np.array(
        [
            [complete[g].all() and _alike(found.values[0][:, g]), _alike(found.values[1][:, g])]
            for g in groups
        ]
    )
    usually_first = alike[:, 0].sum() > alike[:, 1].sum()
    split, unlike = [], []
    for rows, (ones, twos) in zip(groups, alike, strict=True):
        arms = found.values[..., rows]
        if twos or (ones and usually_first and not _is_split(arms[1], found.are_counts)):
            first[rows] = ones and usually_first
        elif _is_split(arms[1], found.are_counts):
            split.append(rows)
        elif complete[rows].all() and (sides := _either_side(arms)) is not None:
            first[rows] = sides
        else:
            unlike.append(rows)
    if split or unlike:
        raise _not_shared(found, split, unlike, by)
    if first.any():
        warn(
            f"In {found.studies.name_rows(first)} the arm that the group has in common is the "
            f"first, in {found.named_columns(0)}, so that was taken for the shared one. If the "
            "numbers are equal by chance, give those rows groups of their own."
        )
    return first


def _either_side(arms: Array) -> Array | None:
    """Where one arm is in every row, whether it is the first in each."""
    for candidate in arms[::-1, :, :1]:
        matches = np.isclose(arms, candidate, rtol=1e-9, atol=0).all(axis=1)
        if matches.any(axis=0).all():
            return np.asarray(~matches[1] if not matches[0].all() else matches[0])
    return None


def _is_split(arms: Array, are_counts: bool) -> bool:
    """Whether they differ as the parts of one arm do, when its numbers do not divide evenly."""
    if are_counts:
        return bool((np.ptp(arms, axis=1) <= 1).all())
    return bool(np.ptp(arms[-1]) == 1 and _alike(arms[:-1]))


def _not_shared(
    found: Comparisons, split: list[Array], unlike: list[Array], by: list[str]
) -> InputError:
    finer = list(dict.fromkeys([*by, *found.columns[1]]))
    parts = []
    if unlike:
        parts.append(
            f"The control arm, in {found.named_columns(1)}, differs within the groups of "
            f"{found.name(unlike)}. Correct any slip. If a group has several controls or outcomes, "
            f"add the columns that tell them apart, as in group={finer!r}; different outcomes of "
            "the same people are then taken to be independent."
        )
    if split:
        parts.append(
            f"The control arms in {found.name(split)} differ by at most 1 in "
            f"{found.named_columns(1)}, as if one had been split between the comparisons. If so, "
            "enter the whole arm in each row. Otherwise give those rows groups of their own."
        )
    return InputError(" ".join(parts))


def check_groups(found: Comparisons, groups: list[Array], first: Array) -> None:
    """Refuse a comparison that is listed twice, and warn of controls that may have been split."""
    own = np.where(first, found.values[1], found.values[0])
    shared, complete = np.where(first, found.values[0, -1], found.values[1, -1]), found.complete
    repeated, small = [], []
    for rows in groups:
        known = rows[complete[rows]]
        twins = (own[:, known, None] == own[:, None, known]).all(axis=0).sum(axis=0) > 1
        repeated += [known[twins]] if twins.any() else []
        size, others = shared[rows[0]], own[-1, rows]
        if size < _SMALL * others.min() and _SMALL * size * len(rows) < others.mean():
            small.append(rows)
    if repeated:
        finding = f"Both arms are repeated in {found.name(repeated)}: {found.named_columns(0, 1)}."
        # Two treatments can have the same counts by chance, but hardly in most of several trials.
        telling = sum(bool(own[0, rows].any()) for rows in repeated)
        if not found.are_counts or telling > max(2, len(groups) / 2):
            raise InputError(f"{finding} One comparison cannot count twice: leave out the repeats.")
        warn(
            f"{finding} They were taken for different treatments with equal counts. If one "
            "comparison is listed twice, leave out the repeats."
        )
    if small:
        warn(
            f"The shared arm is much smaller than the others in {found.name(small)}, as if it had "
            "been split between the comparisons. It was taken to be whole. If it was split, enter "
            "the whole arm in each row, or it is allowed for twice."
        )
