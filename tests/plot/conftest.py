import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.text import Text
from support import table

import bayesmeta as bm


@pytest.fixture(autouse=True)
def _close_figures():
    plt.close("all")  # tests of other folders may have left some in this process
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def fits(bcg, bcg_fit):
    return {"fixed": bm.FixedEffect(bcg).fit(seed=1), "two-level": bcg_fit}


@pytest.fixture(scope="session")
def regression(bcg):
    return bm.TwoLevel(bcg, moderators="ablat + alloc").fit(seed=1)


@pytest.fixture(scope="session")
def selected(bcg):
    return bm.TwoLevel(bcg, moderators="ablat + year", select=True).fit(seed=1)


@pytest.fixture(scope="session")
def unconverged():
    """A smooth mixture of bimodal effects, with too few draws."""
    model = bm.Mixture(bm.read_studies(table("bimodal35")), smooth=True)
    with pytest.warns(bm.ConvergenceWarning):
        return model.fit(draws=40, chains=2, seed=1)


@pytest.fixture(scope="session")
def many():
    rng = np.random.default_rng(1)
    v = rng.uniform(0.01, 0.2, 400)
    frame = pd.DataFrame({"yi": rng.normal(0.3, np.sqrt(v + 0.1)), "vi": v})
    return bm.TwoLevel(bm.read_studies(frame)).fit(draws=100, seed=1)


class Drawn:
    """Reads numbers and words back from axes."""

    @staticmethod
    def points(ax, gid):
        return np.concatenate([x.get_offsets() for x in ax.collections if x.get_gid() == gid])

    @staticmethod
    def diamonds(ax):
        """Lower limit, estimate and upper limit of each, from the top."""
        corners = [x.get_xy() for x in ax.patches if x.get_gid() == "diamond"]
        return np.array([xy[:3, 0] for xy in sorted(corners, key=lambda xy: xy[0, 1])])

    @staticmethod
    def row(ax, label):
        """The cells of the row whose label starts so."""
        y = next(x for x in ax.texts if x.get_text().startswith(label)).get_position()[1]
        return [x.get_text() for x in ax.texts if x.get_position()[1] == y]

    @staticmethod
    def note(ax):
        return " ".join(x.get_text() for x in ax.texts if x.get_gid() == "note").replace("\n", " ")

    @staticmethod
    def words(ax):
        ax.figure.draw_without_rendering()
        return [x.get_text() for x in ax.findobj(Text) if x.get_visible() and x.get_text()]


@pytest.fixture(scope="session")
def drawn():
    return Drawn
