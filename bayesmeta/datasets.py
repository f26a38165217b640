"""Published data sets that ship with the package, and simulated ones."""

from importlib.resources import as_file, files

import numpy as np
import pandas as pd

from bayesmeta.data.io.source import read_table
from bayesmeta.data.read import read_studies
from bayesmeta.data.studies import Studies
from bayesmeta.util import validate

__all__ = ["catalog", "load", "simulate"]

# The values are those of the R data package metadat 1.2-0. Name: (measure, subject, source).
_BUNDLED = {
    "bangertdrowns2004": (
        "SMD",
        "Writing-to-learn and school achievement (the 41 complete rows)",
        "Bangert-Drowns, Hurley & Wilkinson (2004), Review of Educational Research 74:29",
    ),
    "bcg": ("RR", "BCG vaccine against tuberculosis", "Colditz et al. (1994), JAMA 271:698"),
    "konstantopoulos2011": (
        "SMD",
        "Modified school calendars; schools within districts",
        "Konstantopoulos (2011), Research Synthesis Methods 2:61",
    ),
    "mccurdy2020": (
        "PR",
        "Recall of generated and of read words; effects within articles",
        "McCurdy et al. (2020), Psychonomic Bulletin & Review 27:1139",
    ),
    "raudenbush1985": (
        "SMD",
        "Teacher expectancy and pupils' IQ",
        "Raudenbush (1984), Journal of Educational Psychology 76:85; "
        "Raudenbush & Bryk (1985), Journal of Educational Statistics 10:75",
    ),
}


def catalog() -> pd.DataFrame:
    """List the bundled data sets.

    Returns
    -------
    DataFrame
        One row per data set, indexed by name, with its ``measure``, ``subject`` and ``source``.

    Examples
    --------
    >>> bm.datasets.catalog().loc["bcg", "subject"]
    'BCG vaccine against tuberculosis'
    """
    return pd.DataFrame.from_dict(_BUNDLED, "index", columns=["measure", "subject", "source"])


def load(name: str) -> Studies:
    """Load a bundled data set.

    Parameters
    ----------
    name : str
        One of the names that `catalog` lists, such as ``"bcg"``.

    Returns
    -------
    Studies
        The studies, with their effect measure and moderators. The values are those of the R package
        metadat 1.2-0, and `catalog` gives the original source.

    Examples
    --------
    >>> bcg = bm.datasets.load("bcg")
    >>> len(bcg), bcg.measure
    (13, 'RR')
    """
    measure = _BUNDLED[validate.choice("dataset", name, _BUNDLED)][0]
    with as_file(files("bayesmeta") / "data" / "files" / f"{name}.csv") as path:
        table = read_table(path).reset_index(drop=True)
    return read_studies(table, effect="yi", variance="vi", label="study", measure=measure)


def simulate(design: str, *, k: int = 35, seed: int | None = None) -> Studies:
    """Simulate studies whose true effects are known.

    The sampling variances are uniform on (0.05, 0.3).

    Parameters
    ----------
    design : {"unimodal", "bimodal"}
        In the ``"unimodal"`` design every true effect is 1. In the ``"bimodal"`` design each is −1
        or 1 with equal probability.
    k : int, default 35
        The number of studies.
    seed : int, optional
        The same seed gives the same studies.

    Returns
    -------
    Studies
        The simulated studies, with their true effects in the column ``truth``.

    References
    ----------
    Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model", section 5.1.

    Examples
    --------
    >>> studies = bm.datasets.simulate("bimodal", k=20, seed=1)
    >>> len(studies), sorted(set(studies.frame["truth"]))
    (20, [-1.0, 1.0])
    """
    validate.choice("design", design, ("unimodal", "bimodal"))
    k = validate.count("k", k)
    rng = np.random.default_rng(validate.seed(seed))
    v = rng.uniform(0.05, 0.3, k)
    truth = np.ones(k) if design == "unimodal" else rng.choice([-1.0, 1.0], k)
    return read_studies(
        pd.DataFrame({"yi": rng.normal(truth, np.sqrt(v)), "vi": v, "truth": truth})
    )
