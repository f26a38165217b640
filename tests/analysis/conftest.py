import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmeta as bm

MODELS = {
    "fixed": 'model = "FixedEffect"',
    "two-level": 'model = "TwoLevel"',
    "three-level": 'model = "ThreeLevel"\ncluster = true',
    "filtered": 'model = "TwoLevel"\nbias = { direction = "greater", cuts = [0.025, 0.5] }',
    "mixture": 'model = "Mixture"',
    "smooth": 'model = "Mixture"\nsmooth = true',
    "within": 'model = "Mixture"\nsmooth = true\ncluster = true',
    "between": 'model = "Mixture"\nsmooth = true\ncluster = true\nassign = "clusters"',
}


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """Analyse effects, or studies, with some of the models."""

    def run(data, *names, v=0.02, measure=None, columns=None, **options):
        if not isinstance(data, bm.Studies):
            frame = pd.DataFrame({"yi": data, "vi": v, **(columns or {})})
            data = bm.read_studies(frame, measure=measure)
        path = tmp_path_factory.mktemp("set") / "models.toml"
        own = "\nmoderators = true" * ("moderators" in options)
        path.write_text("\n".join(f'[models."{x}"]\n{MODELS[x]}{own}' for x in names))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bm.InputWarning)
            warnings.filterwarnings("ignore", ".*leave-one-out score is unreliable")
            return bm.analyze(data, models=path, seed=1, **options)

    return run


@pytest.fixture(scope="session")
def evenly():
    """The quantiles of a distribution: a sample without chance in it."""
    return lambda k, of=stats.norm: of.ppf((np.arange(k) + 0.5) / k)
