"""No text of a forest plot overlaps other text or the plot, or leaves the figure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import bayesmeta as bm


def result(k):
    rng = np.random.default_rng(k)
    frame = pd.DataFrame(
        {
            "study": [f"The Collaborative Group for Trials with Long Names {i}" for i in range(k)],
            **{name: rng.normal(120, 9, k).round(2) for name in ("m1i", "m2i")},
            **{name: rng.uniform(20, 30, k).round(2) for name in ("sd1i", "sd2i")},
            **{name: rng.integers(20, 2000, k) for name in ("n1i", "n2i")},
            "kind": np.arange(k) % 2,
            "site": np.arange(k) // 3,
        }
    )
    studies = bm.read_studies(frame, measure="MD")
    if k == 2:
        return bm.frequentist.pool(studies)
    multilevel = bm.frequentist.multilevel(studies, cluster="site", moderators="kind")
    return {"A model with a name of some length": bm.frequentist.pool(studies), "b": multilevel}


def check(ax):
    figure = ax.figure
    figure.draw_without_rendering()
    others = [ax.xaxis.label, *filter(None, [ax.get_legend()])]
    boxes = [item.get_window_extent().padded(-1) for item in [*ax.texts, *others]]
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
    boxes += [ax.bbox, *(other.get_tightbbox() for other in figure.axes if other is not ax)]
    x0, y0, x1, y1 = np.array([box.extents for box in boxes]).T
    before = (x0[:, None] < x1) & (y0[:, None] < y1)
    assert (before & before.T).sum() == len(boxes)  # Each box overlaps only itself.
    assert ax.bbox.width > 0.8 * figure.dpi


@pytest.mark.parametrize("k", [2, 13, 150])
def test_in_a_figure_of_its_own(k):
    check(bm.plot.forest(result(k), by="kind", columns=["site"]))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
@pytest.mark.parametrize(("columns", "size"), [(1, (6.4, 4.8)), (2, (13, 6))])
def test_on_a_users_axes(layout, columns, size):
    _, axes = plt.subplots(1, columns, figsize=size, layout=layout, squeeze=False)
    check(bm.plot.forest(result(13), ax=axes[0, 0]))
