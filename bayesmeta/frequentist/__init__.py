"""Frequentist and empirical Bayes meta-analysis, on NumPy and SciPy.

`pool` and `multilevel` fit normal models. `kde` and `gmodel` estimate the distribution of observed
and of true effects without that assumption. `coverage` compares intervals across estimators.
"""

from bayesmeta.frequentist._coverage import CoverageResult, coverage
from bayesmeta.frequentist._gmodel import gmodel
from bayesmeta.frequentist._gresult import GModelResult
from bayesmeta.frequentist._kde import KDEResult, kde
from bayesmeta.frequentist._multilevel import MultilevelResult, multilevel
from bayesmeta.frequentist._pool import PoolResult, pool

__all__ = [
    "CoverageResult",
    "GModelResult",
    "KDEResult",
    "MultilevelResult",
    "PoolResult",
    "coverage",
    "gmodel",
    "kde",
    "multilevel",
    "pool",
]
