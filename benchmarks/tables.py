"""The benchmarks' result tables, which are kept as CSV files in ``benchmarks/results``."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

FOLDER = Path(__file__).with_name("results")
Row = Mapping[str, Any]
_WITH_ERROR = r"^(-?[\d.]+) \(([\d.]+|nan)\)$"


def save(name: str, table: pd.DataFrame | Iterable[Row]) -> None:
    """Print a table, and write it. A column of cells such as "90.2 (0.9)" becomes two columns."""
    frame = table.reset_index() if isinstance(table, pd.DataFrame) else pd.DataFrame(list(table))
    frame = frame.replace("–", None).map(_short)
    print(f"\n{name}\n{frame.fillna('').to_string(index=False)}", flush=True)
    columns: dict[Any, pd.Series] = {}
    for title, cells in frame.items():
        parts = cells.astype(str).str.extract(_WITH_ERROR)
        split = parts[0].notna().any()
        columns |= {title: parts[0], f"{title}, SE": parts[1]} if split else {title: cells}
    FOLDER.mkdir(exist_ok=True)
    pd.DataFrame(columns).to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")


def _short(value: Any) -> Any:
    """Times and ratios have four digits, which is more than they repeat to."""
    if not isinstance(value, float) or pd.isna(value):
        return value
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
