"""Run the R scripts in tests/reference, and compare their results with the stored values.

The exit status is 1 if a value disagrees or a script fails. Values that a script leaves out are
listed and are not a failure. tests/reference/README.md says what to install.
"""

import argparse
import json
import math
import shutil
import subprocess
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parents[1] / "tests" / "reference"
# The tolerance is relative, so that it also tests a p-value of 1e-100.
TOLERANCE = 1e-6
# An optimiser that works on the log of a variance never reaches zero, and where it stops depends
# on its start. Variances below this count as zero.
ZERO_VARIANCE = 1e-7
# For the same reason the other estimates of a selection model with tau^2 at zero move by 2e-5.
BOUNDARY_TOLERANCE = 5e-5

Place = tuple[str | int, ...]


def leaves(value: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Yield every scalar in a JSON value, with the keys that lead to it."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, (*place, key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from leaves(item, (*place, index))
    else:
        yield place, value


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def difference(place: Place, stored: Any, new: Any) -> float:
    """Return the relative difference of two numbers, and zero or infinity for anything else."""
    if is_number(stored) and is_number(new):
        size = max(abs(stored), abs(new))
        variance = any(str(key).startswith(("tau2", "sigma2")) for key in place)
        if stored == new or (variance and size < ZERO_VARIANCE):
            return 0.0
        return abs(stored - new) / size
    return 0.0 if type(stored) is type(new) and stored == new else math.inf


def tolerance(place: Place, stored: dict[Place, Any]) -> float:
    return BOUNDARY_TOLERANCE if stored.get((place[0], "tau2_at_boundary")) else TOLERANCE


def label(place: Place) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place).lstrip(".")


def describe_missing(document: Any, places: list[Place]) -> Iterator[str]:
    """Yield a line for each kind of case, with the keys that are missing and their counts."""
    groups: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for place in places:
        case = document[int(place[0])] if isinstance(document, list) else {}
        kind = case.get("analysis", "cases")
        if "metafor" in case:
            kind += f" {case.get('measure', '')}".rstrip() + f" from metafor {case['metafor']}"
        keys = [key for key in place if isinstance(key, str)]
        # Only part of this block is left out, so its keys are named one by one.
        groups[kind][".".join(keys) if keys[0] == "rma_glmm" else keys[0]] += 1
    for kind, counts in groups.items():
        yield f"{kind}: " + ", ".join(f"{key} ({count})" for key, count in counts.items())


def compare(name: str, output: Path) -> bool:
    """Print how a regenerated file differs from the stored one, and return whether they agree."""
    document = json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))
    stored = dict(leaves(document))
    new = dict(leaves(json.loads((output / f"{name}.json").read_text(encoding="utf-8"))))
    settings = set((output / f"{name}.settings").read_text(encoding="utf-8").split())

    differences = {p: difference(p, stored.get(p), value) for p, value in new.items()}
    counted = [p for p in new if is_number(stored.get(p)) and settings.isdisjoint(p)]
    # A list that came out shorter is a disagreement, whereas an absent key was left out on purpose.
    lists = {place[:-1] for place in new if isinstance(place[-1], int)}
    missing = [place for place, value in stored.items() if place not in new and value is not None]
    wrong = [p for p, size in differences.items() if size > tolerance(p, stored)]
    wrong += [p for p in missing if p[:-1] in lists]

    if not counted:
        print(f"{name}.json: FAILED, because no number was regenerated.")
        return False
    worst = max(counted, key=differences.__getitem__)
    largest = f"{differences[worst]:.1e} at {label(worst)}" if differences[worst] else "0"
    print(f"{name}.json: {len(counted)} numbers regenerated, largest relative difference {largest}")
    for line in describe_missing(document, missing):
        print(f"  not regenerated: {line}")
    for place in wrong:
        print(f"  DISAGREES: {label(place)} is {new.get(place)!r}, stored as {stored.get(place)!r}")
    return not wrong


def check(name: str, output: Path) -> bool:
    command = ["Rscript", f"{name}.R", str(output)]
    run = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True, check=False)
    if run.returncode:
        print(f"{name}.json: FAILED, because {name}.R stopped.\n{run.stderr}")
        return False
    return compare(name, output)


def main() -> int:
    stored = sorted(path.stem for path in FOLDER.glob("*.json"))
    scripted = [name for name in stored if (FOLDER / f"{name}.R").exists()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="files to check, without .json (default: all)")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the new files here")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in scripted]:
        parser.error(f"No script makes {', '.join(unknown)}. Choose from {', '.join(scripted)}.")
    if shutil.which("Rscript") is None:
        parser.error("Rscript was not found. tests/reference/README.md says what to install.")

    with tempfile.TemporaryDirectory() as temporary:
        output = (arguments.keep or Path(temporary)).resolve()
        agreed = [check(name, output) for name in arguments.names or scripted]
    if not arguments.names:
        others = [f"{name}.json" for name in stored if name not in scripted]
        print(f"Not regenerated, because they have no script: {', '.join(others)}")
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
