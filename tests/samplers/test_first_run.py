"""A seed gives the same draws whether PyTensor compiles the model or finds it in its cache."""

import os
import subprocess
import sys

import pytest

FIT = """
import bayesmeta as bm
model = bm.TwoLevel(bm.datasets.load("bcg"), bias=bm.PublicationBias(direction="less"))
fit = model.fit(seed=1, sampler="pymc", chains=1, draws=20, progressbar=False)
print(*fit.draws["intercept"].ravel())
"""


@pytest.mark.long
def test_the_first_run_and_the_next_give_the_same_draws(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", FIT], env=env, text=True).split()
        for _ in range(2)
    )
    assert len(set(first)) > 10
    assert first == second
