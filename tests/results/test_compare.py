"""How a table of scores is judged."""

import pandas as pd
import pytest

import bayesmeta as bm
from bayesmeta.results.compare import Ranking, ranking


@pytest.mark.parametrize(("mcci", "same_dm"), [(0.3, None), (0.4, "best")])
def test_a_model_is_worse_only_by_a_gap_both_large_and_sure(mcci, same_dm):
    gaps = [-3.9, 0, -9, -4.1]
    columns = {
        "dm": [1, 1.5, 3, 4],
        "dm_mcci": mcci,
        "elpd": gaps,
        "elpd_diff": gaps,
        "p_worse": [1, 0, 0.97, 0.98],
        "converged": [True, True, False, True],
    }
    found = ranking(pd.DataFrame(columns, ["small", "best", "unsure", "worse"]))
    assert found == Ranking("small", "best", same_dm, ("small", "unsure"), ("worse",), ("unsure",))


def test_a_comparison_prints_every_column_within_the_width_of_its_text(bcg, bcg_fit):
    table = bm.compare({"a model with a long name": bcg_fit, "b": bm.FixedEffect(bcg).fit(seed=1)})
    assert max(map(len, repr(table).splitlines())) <= 100
    assert set(table.columns) <= set(repr(table).split())
