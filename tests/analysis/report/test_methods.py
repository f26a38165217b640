"""The methods paragraph and its references."""

from dataclasses import replace

from stand_ins import HEAVY, changed

import bayesmeta as bm
from bayesmeta.analysis.report.methods import methods


def test_only_the_methods_that_were_used_are_cited(analysis):
    authors = [work.split()[0].strip(",.") for work in methods(analysis).references]
    assert authors == ["Gelfand", "Maier", "Miladinovic", "Vehtari", "Vevea", "Vilsmeier"]


def of_one(analysis, name, fit):
    fits = {name: fit}
    return methods(replace(analysis, fits=fits, comparison=bm.compare(fits), cross_checks={}))


def test_a_model_describes_and_cites_itself(analysis):
    found = of_one(analysis, "mine", changed(analysis.fits["two-level"], about=HEAVY))
    assert "We fitted a heavy-tailed model (Hale and Hearty)." in found.paragraph
    assert found.references[0] == HEAVY.citation.reference


def test_a_model_named_after_an_author_cites_nobody(analysis):
    found = of_one(analysis, "Vilsmeier", analysis.fits["two-level"])
    assert "(Vilsmeier)" in found.paragraph
    assert not any("Vilsmeier" in work for work in found.references)


def test_monte_carlo_error_is_mentioned_only_where_there_is_some(analysis):
    exact = of_one(analysis, "exact", analysis.fits["two-level"])
    drawn = of_one(analysis, "drawn", bm.Mixture(analysis.studies, smooth=True).fit(seed=1))
    assert ["numerical integration" in x.paragraph for x in (exact, drawn)] == [True, False]
    assert ["batch means (Jones" in x.paragraph for x in (exact, drawn)] == [False, True]
