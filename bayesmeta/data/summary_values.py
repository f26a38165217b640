"""The values of raw summaries: reading them, refusing impossible ones, and filling their gaps."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from bayesmeta.data import cell_values, column_names, conversions, shares
from bayesmeta.data.effects import Request, confidence_level
from bayesmeta.data.origins import Conversion
from bayesmeta.data.phrases import option
from bayesmeta.data.summary_columns import FIVE_NUMBERS, Route, Way
from bayesmeta.data.table import RawTable
from bayesmeta.util.types import Array

EVENTS = ("ai", "ci", "xi", "x1i", "x2i")
_SIZES = ("n1i", "n2i", "ni", "nmz", "ndz")
_SMALLEST = dict.fromkeys(("MD", "SMD", "SMDH", "ROM", "CVR", "MN"), 1)
_SMALLEST |= {"SMCC": 2, "SMCR": 2, "COR": 2, "ZCOR": 3}


class Values:
    """The summaries of one formula, each taken in the best way that a row allows."""

    def __init__(
        self, table: RawTable, measure: str, found: Mapping[str, str], asked: Request
    ) -> None:
        self._table, self._measure, self._found, self._asked = table, measure, found, asked
        self._filled: dict[str, Array] = {}

    def has(self, way: Way) -> Array:
        for name in way.needs:
            if name not in self._filled:
                self._filled[name] = self._is_filled(name)
        return np.asarray(np.logical_and.reduce([self._filled[name] for name in way.needs]))

    def _is_filled(self, name: str) -> Array:
        if self._assumed(name) is not None:
            return np.ones(len(self._table), bool)
        return self._table.filled(self._found[name])

    def _assumed(self, name: str) -> float | None:
        assumed = self._asked.assumed
        return assumed.value if assumed is not None and name == assumed.summary else None

    def read(self, route: Route, rows: Array) -> tuple[dict[str, Array], dict[Conversion, Array]]:
        """The formula's arguments in these rows, and the rows that each conversion served."""
        plan: list[tuple[str, Way, Array]] = []
        used: dict[str, Array] = {}
        for name, ways in route.ways.items():
            left = rows
            for way in ways:
                if (own := left & self.has(way)).any():
                    plan.append((name, way, own))
                    used |= {need: used.get(need, False) | own for need in way.needs}
                    left = left & ~own
        cells = {name: self._numbers(name, own, route) for name, own in used.items()}
        named = [n for n in cells if n in column_names.SUMMARIES and self._assumed(n) is None]
        self._table.roles |= {name: self._found[name] for name in named}
        self._require_order(cells)
        values = {name: np.full(len(rows), np.nan) for name in route.ways}
        converted: dict[Conversion, Array] = {}
        for name, way, own in plan:
            values[name][own] = self._convert(self._table, way, cells)[own]
            if way.conversion is not None:
                converted[way.conversion] = converted.get(way.conversion, False) | own
        self._require_consistent(route, values, plan)
        for name, ways in route.ways.items():
            for way in ways[1:]:
                self._compare(route, name, way, values[name], rows & self.has(ways[0]))
        if not all(conversion.is_exact for conversion in converted):
            self._doubt_skew(cells)
        return values, converted

    def _convert(self, table: RawTable, way: Way, cells: Mapping[str, Array]) -> Array:
        arguments = [cells[name] for name in way.needs]
        if way.conversion is Conversion.INTERVALS:
            names = [self._found[name] for name in way.needs[:2]]
            arguments.append(np.array(confidence_level(table, names, self._asked.level)))
        return way.convert(*arguments)

    def _numbers(self, name: str, rows: Array, route: Route) -> Array:
        """One summary, blank where it is impossible."""
        if (assumed := self._assumed(name)) is not None:
            return np.full(len(rows), assumed)
        table, measure, column = self._table, self._measure, self._found[name]
        counts = "ai" in route.ways or measure in ("PR", "PLO")
        if counts and name in shares.SHARES:
            return self._shares(name, rows)
        x = table.numbers(column, rows)
        counted = name in EVENTS or (counts and name in ("bi", "di", "mi"))
        if counted or name in _SIZES:
            self._doubt_fractions(column, x)
        remedy = ""
        if counted:
            bad, problem = x < 0, "is negative"
        elif name in _SIZES:
            smallest = _SMALLEST.get(measure, 0)
            bad, problem = x <= smallest, f"is not above {smallest}, as {measure} requires,"
        elif name in ("ri", "rmz", "rdz"):
            bad, problem = np.abs(x) >= 1, "is not strictly between -1 and 1"
        elif name in ("t1i", "t2i") or (name == "ti" and "xi" in route.ways):
            bad, problem = x <= 0, "is zero or negative"
        elif name.startswith(("sd", "se")):
            bad, problem = x < 0, "is negative"
        elif name == "pi":
            bad, problem = (x == 0) | (np.abs(x) > 1), "is not a p-value above 0 and at most 1"
            remedy = "Give the exact two-sided p-value, or leave it blank."
        else:
            return x
        return table.without(x, bad, column, problem, remedy)

    def _doubt_fractions(self, column: str, x: Array) -> None:
        if (broken := x % 1 > 0).any():
            self._table.record.doubt(
                f"Column {column!r} is not a whole number in {self._table.name_rows(broken)}. "
                "Check that it holds counts, not percentages or thousands written with a point."
            )

    def _shares(self, name: str, rows: Array) -> Array:
        """Proportions, from a column of proportions or of percentages."""
        table, column = self._table, self._found[name]
        x = table.percentages(column)
        unit = self._asked.unit if x is None else None
        unit = unit or shares.judge(table, self._found)
        x = table.numbers(column, rows) if x is None else np.where(rows, x, np.nan)
        plain = unit.whole == 1 or column_names.is_percentage(column)
        plain = plain and column_names.key(column) in column_names.SINGLE_GROUPS["PR"]
        unit.report(table, column, loud=not plain and column not in self._asked.columns.values())
        problem = f"is not between 0 and {unit.whole}"
        return table.without(x, (x < 0) | (x > unit.whole), column, problem) / unit.whole

    def _require_order(self, cells: dict[str, Array]) -> None:
        rising = [names[:5] for names in FIVE_NUMBERS.values()]
        for names in (*rising, ("lower_1", "m1i", "upper_1"), ("lower_2", "m2i", "upper_2")):
            for low, high in combinations([name for name in names if name in cells], 2):
                bad, problem = cells[low] > cells[high], f"is above {self._found[high]!r}"
                cells[low] = self._table.without(cells[low], bad, self._found[low], problem)

    def _require_consistent(
        self, route: Route, values: dict[str, Array], plan: list[tuple[str, Way, Array]]
    ) -> None:
        """Refuse summaries that cannot stand together, in the columns that they came from."""
        table, measure = self._table, self._measure

        def refuse(name: str, bad: Array, problem: str, remedy: str = "") -> None:
            for _, way, own in (step for step in plan if step[0] == name and bad.any()):
                column = self._found[way.needs[0]]
                phrase = problem if len(way.needs) == 1 else f"gives a value that {problem}"
                values[name] = table.without(values[name], bad & own, column, phrase, remedy)

        for events, size in shares.TOTALS.items():
            if events in values and size in values:
                refuse(size, values[size] == 0, "is zero")
                above = values[events] > values[size]
                grouped = (values[size][above] % 1 > 0).any()
                advice = f"If points group the thousands, give {option('decimal', ',')}."
                problem = f"is above the total in {self._found.get(size)!r}"
                problem = "is above its total" if self._found.get(size) in table.split else problem
                refuse(events, above, problem, advice if grouped else "")
        if measure in ("ROM", "CVR"):
            remedy = "A ratio needs positive means; a difference such as SMD does not."
            for name in ("m1i", "m2i"):
                refuse(name, values[name] <= 0, "is zero or negative", remedy)
        zero = {name: x == 0 for name, x in values.items() if name.startswith("sd")}
        if len(zero) < 2 or measure == "CVR":
            for name, mask in zero.items():
                refuse(name, mask, "is zero")
        else:
            refuse("sd1i", zero["sd1i"] & zero["sd2i"], "is zero, as the other SD is,")
            if (one := (zero["sd1i"] ^ zero["sd2i"]) & ~table.at_fault()).any():
                table.record.note(
                    f"One SD is zero in {table.name_rows(one)}, so the other carries the variance. "
                    "If 0 stands for a missing SD, leave it blank.",
                    loud=True,
                )

    def _compare(self, route: Route, name: str, way: Way, stated: Array, rows: Array) -> None:
        """Hold a summary against the same fact in other columns, such as an SD against its SE."""
        if way.conversion is not None and not way.conversion.is_exact:
            return
        if not (rows := rows & self.has(way)).any():
            return
        table, found, trial = self._table, self._found, self._table.scratch()
        reader = Values(trial, self._measure, found, self._asked)
        cells = {need: reader._numbers(need, rows, route) for need in way.needs}
        other, first = self._convert(trial, way, cells), cells[way.needs[0]]
        if way.conversion is None:
            problem = f"and {found[way.needs[0]]!r} do not sum to the total"
            table.refuse(np.abs(other - stated) > 1e-6, found[way.needs[1]], problem)
            return
        # The other value may lie anywhere within the rounding of the cell that it comes from.
        nudged = cells | {way.needs[0]: first + (len(way.needs) - 1) * cell_values.rounding(first)}
        slack = np.abs(self._convert(trial, way, nudged) - other) + cell_values.rounding(stated)
        share = 0.02 if way.conversion is Conversion.PROPORTIONS else 0.25
        if (differs := np.abs(other - stated) > slack + share * stated).any():
            table.record.doubt(
                f"Column {found[name]!r}, which was used, does not match {found[way.needs[0]]!r} "
                f"and {found[way.needs[1]]!r} in {table.name_rows(differs)}. Check them."
            )

    def _doubt_skew(self, cells: Mapping[str, Array]) -> None:
        blank = np.full(len(self._table), np.nan)
        groups = [[cells.get(name, blank) for name in names] for names in FIVE_NUMBERS.values()]
        if (skewed := np.any([conversions.is_skewed(*group) for group in groups], axis=0)).any():
            self._table.record.doubt(
                f"The median lies too far to one side for normal data in "
                f"{self._table.name_rows(skewed)}, so the mean and SD estimated from it may be "
                "poor. See whether the result holds without such rows."
            )
