import os

import pytest

import bayesmeta as bm

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def bcg():
    return bm.datasets.load("bcg")


@pytest.fixture(scope="session")
def schools():
    return bm.datasets.load("konstantopoulos2011")


@pytest.fixture(scope="session")
def bcg_fit(bcg):
    return bm.TwoLevel(bcg).fit(seed=1)
