"""The counts behind the effects, without any correction, for the methods that need them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmeta.data import cell_values, summary_columns
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.assemble import REVERSED
from bayesmeta.data.cochrane_effects import NON_EVENTS, NOT_ESTIMABLE
from bayesmeta.data.effects import Request
from bayesmeta.data.measures import find_measure
from bayesmeta.data.phrases import name_rows, option, summary_option
from bayesmeta.data.studies import Studies
from bayesmeta.data.summaries import ADD, from_summaries
from bayesmeta.data.tallies import Tallies
from bayesmeta.util.errors import InputError, enumerated, listing, warn
from bayesmeta.util.types import Array

#: The measures that are computed from counts, in sets that take the same ones.
_KINDS = (("OR", "RR", "RD", "PETO"), ("IRR",), ("PLO", "PR"), ("IRLN", "IR"))
COUNTED = tuple(measure for kind in _KINDS for measure in kind)
#: Up to this risk, counting people as time at risk lengthens an interval by 5% at most.
_RARE = 0.1
#: With a count below this, the normal approximation to a study is poor.
SMALL_CELL = 5


class Counts(NamedTuple):
    """Counts that face as the effects do: a reversed row has its groups or outcomes exchanged."""

    measure: str
    #: Shape (groups, studies), with one group or two. For a rate, the size is the time at risk.
    events: Array
    sizes: Array

    @property
    def is_rate(self) -> bool:
        return self.measure in ("IRR", "IRLN", "IR")

    @property
    def empty(self) -> Array:
        """The studies that have an empty cell."""
        full = False if self.is_rate else self.events == self.sizes
        return np.asarray(((self.events == 0) | full).any(axis=0))

    @property
    def least(self) -> Array:
        """Each study's smallest count, of events or of people without one."""
        others = np.inf if self.is_rate else self.sizes - self.events
        return np.asarray(np.minimum(self.events, others).min(axis=0))

    @property
    def mostly_small(self) -> bool:
        """Whether at least half the studies have a count below `SMALL_CELL`."""
        return bool(np.mean(self.least < SMALL_CELL) >= 0.5)

    @property
    def alike(self) -> Array:
        """The studies in which nobody had the event, or everybody."""
        full = False if self.is_rate else (self.events == self.sizes).all(axis=0)
        return np.asarray((self.events == 0).all(axis=0) | full)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The studies whose exact likelihood is highest at the lowest effects; and the highest."""
        none, full = self.events == 0, self.events == self.sizes
        if len(self.events) == 1:
            return none[0], full[0] & (not self.is_rate)
        full &= self.measure == "OR"
        return none[0] | full[1], none[1] | full[0]

    @property
    def silent(self) -> Array:
        """The studies whose exact likelihood is the same at every effect."""
        return np.asarray(np.logical_and(*self.ends))

    @property
    def bounds(self) -> tuple[bool, bool]:
        """Whether the exact likelihood of them all bounds the effect from below, and from above."""
        lowest, highest = self.ends
        return not lowest.all(), not highest.all()

    def estimates(self) -> tuple[Array, Array]:
        """The usual effects and variances, with a correction where a cell is empty."""
        return self.corrected(ADD * self.empty)

    def corrected(self, add: Array | float) -> tuple[Array, Array]:
        """The effects and variances with ``add`` added to each cell."""
        events, sizes = self.events + add, self.sizes + 2 * add * (not self.is_rate)
        return FORMULAS[self.measure][0](
            *(x for own in zip(events, sizes, strict=True) for x in own)
        )

    def take(self, rows: Array) -> "Counts":
        return Counts(self.measure, self.events[:, rows], self.sizes[:, rows])


def counts_of(studies: Studies, user: str, measures: Sequence[str] = COUNTED) -> Counts:
    """Whole counts that give each row's effect. ``user`` names the caller in errors."""
    measure = _measure(studies, user, measures)
    tallies = studies.tallies or _read_again(studies, measure, user)
    places = tallies.places(studies.indexed.index)
    cells = np.where(places < 0, np.nan, tallies.cells[:, places])
    if (absent := np.asarray(np.isnan(cells).any(axis=0))).any():
        raise _absent(studies, tallies.columns, absent, user)
    # Time at risk need not be whole.
    counted = slice(None, None, 2 if Counts(measure, cells, cells).is_rate else 1)
    whole = np.rint(cells[counted])
    if (broken := np.abs(cells[counted] - whole) > 1e-6).any():
        raise _broken(studies, tallies.columns[counted], broken, user)
    cells[counted] = whole
    counts = Counts(measure, cells[::2], cells[1::2])
    if (given := ~tallies.direct[places]).any():
        _require_same_effects(studies, counts, given, tallies.columns, user)
    return counts


def warn_if_left_out(studies: Studies, user: str) -> None:
    """Warn of the rows that reading left out for an empty cell, if their counts would matter."""
    reasons = {
        row: (label, reason)
        for row, label, reason in studies.left_out
        if reason == NOT_ESTIMABLE or reason.endswith("is undefined")
    }
    if not reasons or studies.tallies is None:
        return
    own = studies.tallies.only(np.array(list(reasons)))
    counts = Counts(str(studies.measure), own.cells[::2], own.cells[1::2])
    lost = counts.empty & ~np.isnan(own.cells).any(axis=0)
    if counts.measure in ("OR", "PETO"):
        lost &= ~counts.alike
    elif counts.measure in ("RR", "IRR"):
        lost &= counts.events.any(axis=0)
    if not lost.any():
        return
    labels, causes = zip(*(reasons[row] for row in own.rows[lost]), strict=True)
    named = labels if "label" in dict(studies.roles) else None
    remedy = (
        "delete the export's columns of the review's estimate and interval, and give "
        f"{option('measure', counts.measure)}"
        if NOT_ESTIMABLE in causes
        else "read the table again without add=0 (--add 0). The counts are used uncorrected anyway"
    )
    warn(
        f"Reading left out {name_rows(own.rows[lost], named, in_file=studies.in_file)}, but {user} "
        f"can use studies with an empty cell, and the result depends on them. To keep them, "
        f"{remedy}."
    )


def is_common(counts: Counts) -> bool:
    """A risk ratio has an exact likelihood only as a rate ratio, which takes rare events."""
    return counts.measure == "RR" and _risk(counts) > _RARE


def _risk(counts: Counts) -> float:
    events = counts.events.sum(axis=0)
    return float(events @ (events / counts.sizes.sum(axis=0)) / max(events.sum(), 1))


def warn_if_common(counts: Counts, user: str) -> None:
    if is_common(counts):
        risk = _risk(counts)
        warn(
            f"{user} treats a risk ratio as a rate ratio, which holds only while events are rare. "
            f"Here the risk is {risk:.0%}, with each study weighted by its events, so intervals "
            f"tend to be too wide and τ too small. Read the table with {option('measure', 'OR')}, "
            "or use likelihood='normal'."
        )


def _measure(studies: Studies, user: str, measures: Sequence[str]) -> str:
    if (measure := studies.measure) in measures:
        return str(measure)
    takes = f"{user} is for the measure{'s' * (len(measures) > 1)} {enumerated(measures)}"
    if measure in (None, "RATIO"):
        raise InputError(
            f"{takes}, but these studies do not say which they have. Read the table, which must "
            f"have the counts, with {option('measure')}."
        )
    near = [other for kind in _KINDS if measure in kind for other in kind if other in measures]
    remedy = (
        f"Read the table with {option('measure', near[0])}, or leave out {user}."
        if near
        else f"Leave out {user}."
    )
    raise InputError(f"{takes}, but these studies have {measure}. {remedy}")


def _read_again(studies: Studies, measure: str, user: str) -> Tallies:
    """For studies that kept no counts: the table had none, or an earlier release saved them."""
    table, usable = studies.raw_table(), summary_columns.usable(measure)
    used = {name: c for name, c in studies.roles if name in usable and c in table.columns}
    found = summary_columns.find(table, measure, used)
    if not summary_columns.open_routes(measure, found):
        needed = FORMULAS[measure][1]
        lacking = [name for name in needed if name not in found]
        raise InputError(
            f"{user} needs the counts {listing(needed)}, but no column was found for "
            f"{listing(lacking)}. If the table has them, name each when you read it, as in "
            f"{summary_option(lacking[0])}. Otherwise leave out {user}."
        )
    if (tallies := from_summaries(table, found, Request({}, measure)).tallies) is None:
        columns = [found[name] for name in usable if name in found]
        raise _absent(studies, columns, np.ones(len(studies), bool), user)
    if any(note.startswith((REVERSED, NON_EVENTS)) for note in studies.notes):
        raise InputError(
            f"{user} needs to know which way each row's counts face, and these studies were "
            f"reversed or count non-events. Compute them afresh, with effect_sizes(table, "
            f"{measure!r}) and the same options."
        )
    return tallies


def _named(columns: Sequence[str]) -> str:
    names = [repr(name) for name in dict.fromkeys(columns)]
    return f"column{'s' * (len(names) > 1)} {enumerated(names)}"


def _absent(studies: Studies, columns: Sequence[str], rows: Array, user: str) -> InputError:
    table = studies.raw_table()
    blank = [c for c in columns if c in table.columns and not table.filled(c)[rows].all()]
    return InputError(
        f"{user} needs every study's counts, but those in {_named(blank or columns)} are "
        f"{'missing' if blank else 'unreadable or impossible'} in {studies.name_rows(rows)}. "
        f"Supply them, leave those rows out with {option('where')}, or leave out {user}."
    )


def _broken(studies: Studies, columns: Sequence[str], broken: Array, user: str) -> InputError:
    # A reversed row has its groups exchanged, so the table itself says which columns are at fault.
    table, rows = studies.raw_table(), np.asarray(broken.any(axis=0))
    named = [c for c in columns if c in table.columns and (table.numbers(c)[rows] % 1 > 0).any()]
    named = named or [c for c, bad in zip(columns, broken, strict=True) if bad.any()]
    return InputError(
        f"{user} needs whole counts, but those from {_named(named)} are not whole in "
        f"{studies.name_rows(rows)}. Give the counts as they were observed, with no correction or "
        f"adjustment, or leave out {user}."
    )


def _require_same_effects(
    studies: Studies, counts: Counts, given: Array, columns: Sequence[str], user: str
) -> None:
    """Refuse estimates that the counts beside them contradict."""
    y, v, (usual, variance) = studies.y, studies.v, counts.estimates()
    if not (given := given & (np.abs(y - usual) + np.abs(v / variance - 1) > 1e-7)).any():
        return
    with np.errstate(all="ignore"):
        slack, se = _rounding(y, counts.measure), np.sqrt(v)
        ys, vs = np.stack([counts.corrected(add) for add in _corrections(counts)], axis=1)
        ses, gap = np.sqrt(vs), np.maximum(ys.min(axis=0) - y, y - ys.max(axis=0))
    error = slack + np.maximum(np.sqrt(v + _last_place(v)) - se, _last_place(se))
    other_se = (se + error < 0.8 * ses.min(axis=0)) | (se - error > 1.25 * ses.max(axis=0))
    # A small effect is near its own opposite, so the direction has a closer test.
    opposed = (y * usual < 0) & (np.abs(y + usual) <= slack + 0.1 * np.abs(usual))
    opposed &= (np.abs(y - usual) > slack) & (find_measure(counts.measure).null is not None)
    for rows, problem in (
        (opposed, "the opposite of the table's effect"),
        (gap > slack + 0.25 * np.minimum(se, np.sqrt(variance)), "another effect than the table's"),
        (other_se, "another standard error than the table's"),
    ):
        if (rows := rows & given).any():
            raise InputError(
                f"{user} uses the counts, but those in {_named(columns)} give {problem} "
                f"in {studies.name_rows(rows)}. If the counts are right, compute the "
                f"effects from them with effect_sizes(table, {counts.measure!r}), and "
                f"{option('reverse')} where needed. If the estimates are adjusted, leave out "
                f"{user}."
            )


def _corrections(counts: Counts) -> list[Array]:
    """What other programs may have added: little, a half to all, or by the groups' sizes."""
    empty, shares = counts.empty, counts.sizes / counts.sizes.sum(axis=0)
    return [1e-8 * empty, ADD * empty, ADD + 0.0 * empty, 1.0 * empty, shares * empty]


def _last_place(x: Array) -> Array:
    return np.asarray(np.minimum(cell_values.rounding(x), 0.005))


def _rounding(y: Array, measure: str) -> Array:
    """How far effects may be off, had they been rounded on either scale."""
    scale = find_measure(measure)
    shown = scale.back(y)
    moved = np.abs(scale.forward(shown - _last_place(shown)) - y)
    return np.asarray(np.fmax(_last_place(y), np.minimum(moved, 0.7)) + 1e-9)
