import numpy as np
import pandas as pd
import pytest

import bayesmeta as bm


def _studies(y, v, **columns):
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, **columns}))


@pytest.fixture
def make():
    """Studies from effects, variances and further columns."""
    return _studies


@pytest.fixture
def simulate():
    """Studies from the normal model, with a moderator ``dose`` and a column ``cluster``."""

    def draw(k, seed, tau=0.4):
        rng = np.random.default_rng(seed)
        v = 10 ** rng.uniform(-2.5, -0.5, k)
        y = rng.normal(0.5, np.sqrt(v + tau**2))
        return _studies(y, v, dose=rng.uniform(0, 50, k), cluster=rng.integers(0, k // 3 + 1, k))

    return draw


@pytest.fixture(scope="session")
def bcg():
    return bm.datasets.load("bcg")
