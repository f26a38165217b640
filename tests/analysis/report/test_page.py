"""The HTML report."""

import base64
import math
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from stand_ins import HEAVY, changed, with_namesakes

import bayesmeta as bm
from bayesmeta.analysis.report import figures, further
from bayesmeta.analysis.report import page as _page


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.tags = "", []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.tags if attribute in attrs]


@pytest.fixture(scope="module")
def page(folder):
    return Page((folder / "report.html").read_text(encoding="utf-8"))


UNASKED = further.Further(*[further.Asked(None, "")] * 3)


def without_figures(analysis):
    return Page(_page.page(analysis, UNASKED, figures.Pictures()))


def test_it_says_what_was_found_and_how_to_repeat_it(page, analysis):
    priors = [repr(prior) for fit in analysis.fits.values() for prior in fit.model.priors.values()]
    expected = [
        *analysis.reading.splitlines(),
        analysis.sensitivity.reading,
        analysis.call,
        *priors,
    ]
    expected += ["Seed 1.", bm.__version__, analysis.studies.excluded["reason"][0]]
    assert [words for words in expected if words not in page.text] == []


def test_the_finding_comes_first_and_the_models_last(page, analysis):
    fit = analysis.fits[analysis.headline]
    order = [
        analysis.paragraphs[0],
        fit.heterogeneity().reading,
        fit.small_study_effects().reading,
        "D(m)",
    ]
    places = [page.text.index(words) for words in order]
    assert places == sorted(places)
    assert "Funnel plot" in page.values("alt")


def test_publication_bias_has_a_section_only_where_it_was_checked(page, analysis, bcg, run):
    assert "The publication filter in the two-level model" in page.values("alt")
    mean = analysis.to_dict()["publication_bias"]["main"]["with_filter"]
    assert f"{math.exp(mean['estimate']):#.3g} ({math.exp(mean['lower']):#.3g}, " in page.text
    assert "Vevea and Hedges (1995)" in page.text
    few = without_figures(run(bcg.subset(bcg.frame["alloc"] == "random"), "two-level"))
    assert "bias" not in few.values("id")
    assert "Vevea" not in few.text


def test_the_moderators_have_tables(bcg, run):
    analysis = run(bcg, "two-level", moderators="alloc + ablat")
    text, fit = without_figures(analysis).text, analysis.fits["two-level"]
    for table in fit.subgroups("alloc").table, fit.contrasts("alloc").table:
        for estimate, lower, upper in table[["estimate", "lower", "upper"]].to_numpy():
            assert f"{estimate:#.3g} ({lower:#.3g}, {upper:#.3g})" in text
    assert f"ablat{math.exp(fit.summary()['mean']['beta[ablat]']):.4f}" in text


def test_it_needs_no_other_file_and_no_network(page):
    assert {link.removeprefix("#") for link in page.values("href")} == set(page.values("id"))
    assert len(page.values("src")) == len(page.values("alt")) >= 8
    for source in page.values("src"):
        assert b"<svg" in base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert "url(" not in page.text


def test_users_text_stays_text(analysis, page):
    assert "=<img src=x>" in page.text
    hostile = "<script>{{ 7*7 }}</script>"
    fits = {hostile: analysis.fits["two-level"]}
    changes = {"fits": fits, "comparison": bm.compare(fits), "notes": (hostile,), "call": hostile}
    changed = without_figures(replace(analysis, **changes))
    assert changed.text.count(hostile) >= 6
    assert "script" not in {tag for tag, _ in changed.tags}


def test_characters_that_no_font_has_are_explained(page):
    assert "Install a font" in page.text


def test_an_unconverged_fit_is_announced(analysis, page):
    assert "NOT CONVERGED" not in page.text
    with pytest.warns(bm.ConvergenceWarning):
        fits = {"rough": analysis.fits["two-level"].model.fit(mcci=1e-6, max_draws=1000, seed=1)}
    rough = without_figures(
        replace(analysis, fits=fits, comparison=bm.compare(fits, max_refits=13))
    )
    assert "not accurate enough to be reported" in rough.text
    assert "Raise max_draws" in rough.text


def test_moderators_get_figures_of_their_own(analysis, bcg):
    fits = {"selected": bm.TwoLevel(bcg, moderators="ablat + year", select=True).fit(seed=1)}
    moderated = replace(analysis, studies=bcg, fits=fits, comparison=bm.compare(fits))
    pictures = figures.Pictures(dict.fromkeys(figures._drawings(moderated, UNASKED), (b"", 1.0)))
    shown = Page(_page.page(moderated, UNASKED, pictures))
    assert len(shown.values("alt")) == len(pictures.inline)
    assert {"Selection", "The effect by ablat", "The effect by year"} <= set(shown.values("alt"))
    assert "George and McCulloch (1997)" in shown.text


def test_a_fit_by_pymc_is_not_refitted_unasked(analysis, monkeypatch):
    monkeypatch.setattr(analysis.fits["two-level"], "_sampler", "pymc")
    asked = further.ask(replace(analysis))
    assert asked.sensitivity.answer is asked.small_studies.answer is None
    assert "analysis.sensitivity" in asked.sensitivity.text
    assert figures._drawings(analysis, asked)["funnel"]().collections


def test_a_model_that_nobody_listed_can_be_reported(analysis, tmp_path):
    normal = analysis.fits["two-level"]
    fits = {"mine": with_namesakes(changed(normal, about=HEAVY, other_shape=lambda: normal.model))}
    report = replace(analysis, fits=fits, comparison=bm.compare(fits)).write(tmp_path)
    text = Page(report.read_text(encoding="utf-8")).text
    expected = ["from the 'mine' model", HEAVY.equation, HEAVY.citation.reference, "phi[1, 2]"]
    assert [words for words in expected if words not in text] == []
    assert "normal effects" in (tmp_path / "sensitivity.csv").read_text(encoding="utf-8")
