import os

import pytest

import bayesmeta as bm

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A case that is run again on the PyMC path has to compile its model."""
    for item in items:
        if getattr(item, "callspec", None) and item.callspec.params.get("sampler") == "pymc":
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def bcg():
    return bm.datasets.load("bcg")


@pytest.fixture(scope="session")
def schools():
    return bm.datasets.load("konstantopoulos2011")


@pytest.fixture(scope="session")
def bcg_fit(bcg):
    return bm.TwoLevel(bcg).fit(seed=1)
