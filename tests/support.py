"""Reference values and small helpers that the tests share."""

import json
from importlib.resources import files
from pathlib import Path

import pandas as pd

REFERENCE = Path(__file__).parent / "reference"


def cases(name):
    """The parsed contents of reference/<name>.json."""
    return json.loads((REFERENCE / f"{name}.json").read_text())


def table(name):
    """A reference data set, bundled or not, as a plain DataFrame."""
    path = REFERENCE / "data" / f"{name}.csv"
    return pd.read_csv(path if path.exists() else files("bayesmeta") / f"data/files/{name}.csv")
