"""Linear algebra for the covariance of the normal models, Σ = V + a·I + b·G.

V is the sampling covariance, and G marks the pairs of studies that share a cluster or are
related, with ones on its diagonal. Every method takes n pairs (a, b) at once as two arrays of
shape (n,). Nothing k × k is formed unless a matrix of the user's links all the studies.
"""

from typing import Any

from bayesmeta.covariance.base import Gram, Inverse, Structure, chunks
from bayesmeta.covariance.blocks import Blocks
from bayesmeta.covariance.correlated import Correlated
from bayesmeta.covariance.diagonal import Clustered, Independent
from bayesmeta.data import matrices
from bayesmeta.data.studies import Studies
from bayesmeta.util.types import Array

__all__ = [
    "Blocks",
    "Clustered",
    "Correlated",
    "Gram",
    "Independent",
    "Inverse",
    "Structure",
    "chunks",
    "structure",
    "structure_of",
]


def structure(
    v: Array, *, sampling: Any = None, codes: Array | None = None, related: Any = None
) -> Structure:
    """The cheapest structure for these variances.

    ``sampling`` is a sparse V, ``related`` a sparse G, and ``codes`` numbers clusters from 0.
    """
    if sampling is None and related is None:
        return Independent(v) if codes is None else Clustered(v, codes)
    return Blocks(v, sampling, related if codes is None else matrices.shared_cluster(codes))


def structure_of(studies: Studies, *, codes: Array | None = None, related: Any = None) -> Structure:
    """The same for some studies. Only with ``related`` is an assumed correlation a matrix."""
    if studies.assumed_correlation is None or related is not None:
        return structure(
            studies.v, sampling=studies.sparse_covariance, codes=codes, related=related
        )
    cluster, rho = studies.assumed_correlation
    return Correlated(studies.v, studies.cluster_codes(cluster), rho, codes)
