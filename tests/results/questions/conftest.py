"""Fits and data that the tests of several questions share."""

import numpy as np
import pandas as pd
import pytest
from support import made

import bayesmeta as bm


@pytest.fixture(scope="session")
def splitting():
    """The mean is 0 throughout; effects are 0 at low x, and ±1.5 at high x."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 80)
    truth = np.where(x > 0.5, 1.5 * (-1) ** np.arange(80), 0)
    data = made(rng.normal(truth, 0.2), np.full(80, 0.04), x=x, truth=truth)
    return bm.Mixture(data, weight_moderators="x", smooth=True).fit(seed=1)


@pytest.fixture(scope="session")
def groups():
    """Twelve precise studies of group a, with a mean of −1, and four of b, with a mean of 1."""
    group = np.array([*"a" * 12, *"b" * 4])
    y = np.where(group == "a", -1, 1) + 0.1 * (-1) ** np.arange(16)
    return made(
        y, np.full(16, 0.0025), group=group, x=np.arange(16) // 2 % 2 * 10 + np.arange(16) % 4 / 100
    )


@pytest.fixture(scope="session")
def grouped(groups):
    return bm.TwoLevel(groups, moderators="group").fit(seed=1)


@pytest.fixture(scope="session")
def weighted():
    """Means of −1 in 30 studies and 1 in 10, which only the mixture's weights can tell apart."""
    group, se = np.array([*"a" * 30, *"b" * 10]), np.tile([0.05, 0.1, 0.15, 0.2, 0.25], 8)
    y = np.where(group == "a", -1, 1) + se * (-1) ** np.arange(40)
    data = made(y, se**2, group=group)
    return bm.Mixture(data, weight_moderators="group", smooth=True).fit(seed=1)


@pytest.fixture(scope="session")
def near_one():
    """Proportions whose normal model spills past 1."""
    y = [0.99, 0.7, 0.98, 0.995]
    table = pd.DataFrame({"yi": y, "vi": [1e-3, 2e-3, 3e-3, 4e-3], "x": [1, 2, 3, 4]})
    return bm.read_studies(table, measure="PR")


@pytest.fixture(scope="session")
def near_half():
    """Proportions far from both ends."""
    y, v = [0.49, 0.51, 0.505, 0.495], [1e-4, 2e-4, 3e-4, 4e-4]
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, "x": [1, 2, 3, 4]}), measure="PR")
