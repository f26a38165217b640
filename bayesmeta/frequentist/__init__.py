"""Frequentist and empirical Bayes meta-analysis, on NumPy and SciPy.

`pool` and `multilevel` fit normal models. `kde` and `gmodel` estimate the distribution of observed
and of true effects without that assumption. `coverage` compares intervals across estimators.
`trim_and_fill`, and `pool` with ``bias=``, ask what publication bias may have done.
"""

from bayesmeta.frequentist.clustered import MultilevelResult, multilevel
from bayesmeta.frequentist.filling import TrimFillResult, trim_and_fill
from bayesmeta.frequentist.gmodeling.fit import gmodel
from bayesmeta.frequentist.gmodeling.result import GModelResult
from bayesmeta.frequentist.interval_coverage import CoverageResult, coverage
from bayesmeta.frequentist.kernel_density import KDEResult, kde
from bayesmeta.frequentist.pooling import PoolResult, pool

__all__ = [
    "CoverageResult",
    "GModelResult",
    "KDEResult",
    "MultilevelResult",
    "PoolResult",
    "TrimFillResult",
    "coverage",
    "gmodel",
    "kde",
    "multilevel",
    "pool",
    "trim_and_fill",
]
