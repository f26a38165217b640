"""The dependent model's matrix of related studies."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.covariance import Blocks, Structure
from bayesmeta.data import matrices
from bayesmeta.data.studies import Studies
from bayesmeta.util.errors import InputError


def linked_pairs(related: Any, given: Studies, used: Studies) -> Any:
    """The user's matrix for the studies in use, sparse, with ones on its diagonal."""
    from scipy import sparse

    rows = pd.Index(given.labels).get_indexer(used.labels)
    matrix = matrices.aligned("related", related, given.labels)[rows][:, rows]
    matrices.require_symmetric("related", matrix, used.labels)
    cells = matrix.tocoo()
    if (bad := ~np.isin(cells.data, (0, 1))).any():
        row, column = used.labels[cells.row[bad][0]], used.labels[cells.col[bad][0]]
        raise InputError(
            f"related may hold only 0 and 1, but row {row!r}, column {column!r} has "
            f"{cells.data[bad][0]:g}. For sampling covariances, use read_studies(covariance=)."
        )
    remedy = "If they form clusters, give cluster= instead; else relate fewer studies."
    matrices.require_small_blocks("related", matrix, used.labels, remedy)
    if used.has_covariance:
        matrices.require_small_blocks(
            "related and the sampling covariance",
            matrix + abs(used.sparse_covariance),
            used.labels,
            "Relate fewer studies, or leave out the sampling covariance.",
        )
    return matrix.maximum(sparse.eye_array(len(rows))).tocsr()


def correlation_bounds(structure: Structure) -> tuple[float, float]:
    """The range of rho in which I + rho·M is positive definite."""
    if isinstance(structure, Blocks):
        values = [np.linalg.eigvalsh(linked).ravel() - 1 for _, _, linked in structure.groups]
        smallest, largest = np.round([min(map(min, values)), max(map(max, values))], 12)
    else:
        smallest, largest = -1, np.bincount(structure.block).max() - 1
    if largest == 0:
        raise InputError("No two studies are related, so rho is not identified. Use TwoLevel.")
    return float(-1 / largest), float(-1 / smallest)
