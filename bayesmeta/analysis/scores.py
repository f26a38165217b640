"""The comparison of fits of which some model the counts, and some the estimates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmeta.results.compare import compare
from bayesmeta.results.fit import Fit


def compare_alike(
    fits: Mapping[str, Fit], cluster: str | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The comparison of all the fits, and that of those whose outcome is not the first fit's.

    Those fits have no scores in the first table. If there are none, the second is None.
    """
    outcome = next(iter(fits.values())).model.about.outcome
    others = {name: fit for name, fit in fits.items() if fit.model.about.outcome != outcome}
    table = compare(
        {name: fit for name, fit in fits.items() if name not in others}, cluster=cluster
    )
    if not others:
        return table, None
    own = compare(others, cluster=cluster)
    unscored = own.assign(**dict.fromkeys(own.loc[:, :"p_worse"], np.nan))
    whole = pd.concat([pd.DataFrame(table), unscored])
    whole.attrs = dict(table.attrs)
    return whole, own
