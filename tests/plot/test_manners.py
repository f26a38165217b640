"""What all figures promise: users' axes, settings and text are respected."""

import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import bayesmeta as bm
from bayesmeta.draw import bars, text

FIGURES = {
    "forest": lambda x, ax: bm.plot.forest(x.fits, ax=ax),
    "predictive": lambda x, ax: bm.plot.predictive(x.fits, ax=ax),
    "check": lambda x, ax: bm.plot.predictive_check(x.fit, replicates=20, ax=ax),
    "comparison": lambda x, ax: bm.plot.comparison(x.fits, ax=ax),
    "outliers": lambda x, ax: bm.plot.outliers(x.fit, ax=ax),
    "inclusion": lambda x, ax: bm.plot.inclusion(x.selected, ax=ax),
    "bubble": lambda x, ax: bm.plot.bubble(x.regression, "alloc", ax=ax),
    "prior": lambda x, ax: bm.plot.prior_posterior(x.fit, parameters=["tau"], ax=ax)[0],
    "gmodel": lambda x, ax: bm.plot.gmodel(bm.frequentist.gmodel(x.fit.studies), ax=ax),
    "along": lambda x, ax: x.regression.along("ablat", values=[50, 20]).plot(ax),
    "categories": lambda x, ax: x.regression.along("alloc").plot(ax),
    "probability": lambda x, ax: x.fit.probability(above=0.5, below=0.8).plot(ax),
    "heterogeneity": lambda x, ax: x.fit.heterogeneity().plot(ax),
    "many effects": lambda x, ax: x.many.study_effects().plot(ax),
    "cumulative": lambda x, ax: x.fit.cumulative("year", max_refits=2).plot(ax),
    "loo": lambda x, ax: x.fit.loo().plot(ax),
    "modes": lambda x, ax: x.mixture.multimodality().plot(ax),
    "clustering": lambda x, ax: x.mixture.clustering().plot(ax),
    "evidence": lambda x, ax: bars.evidence(pd.Series({"effect": -2.0, "tau": 900.0}), ax=ax),
}


@pytest.fixture
def given(fits, regression, selected, many, unconverged):
    others = {"regression": regression, "selected": selected, "many": many}
    return SimpleNamespace(fits=fits, fit=fits["two-level"], mixture=unconverged, **others)


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_uses_the_given_axes_and_changes_no_setting(name, given):
    before, ax = dict.copy(matplotlib.rcParams), Figure(layout="constrained").add_subplot()
    assert FIGURES[name](given, ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()
    assert not plt.get_fignums()
    assert dict.copy(matplotlib.rcParams) | {"backend": ""} == before | {"backend": ""}


@pytest.mark.parametrize(
    "name",
    [
        "forest",
        "predictive",
        "predictive_check",
        "comparison",
        "outliers",
        "prior_posterior",
        "trace",
    ],
)
def test_an_unconverged_fit_is_marked(name, unconverged, drawn):
    ax = np.ravel(getattr(bm.plot, name)(unconverged))[0]
    assert any("NOT CONVERGED" in word for word in drawn.words(ax.figure))


def test_shortening_keeps_the_year_and_any_caveat():
    short = text.fitted("Author and " * 20 + "Last 1999 (NOT CONVERGED)", 150, 9)
    assert short.endswith("1999\n(NOT CONVERGED)")
    assert text.width(short, 9) < 165


def test_dollar_signs_are_not_read_as_mathematics(drawn):
    labels = [r"$\nonsense$ 1", "$x_1$", r"a\$b$", "_first"]
    frame = pd.DataFrame({"study": labels, "yi": [0.1, 0.4, 0.2, 0.9], "vi": 0.1})
    frame["arm"] = labels[:2] * 2
    fit = bm.FixedEffect(bm.read_studies(frame), moderators="arm").fit(draws=50, seed=1)
    named = {labels[0]: fit}
    for axes in (
        bm.plot.forest(named, by="arm", columns=["arm"]),
        bm.plot.predictive(named, at={"arm": labels[0]}),
        bm.plot.bubble(fit, "arm"),
        bm.plot.prior_posterior(fit),
        bm.plot.trace(fit),
        fit.study_effects().plot(),
    ):
        words = drawn.words(np.ravel(axes)[0].figure)
        assert not any(map(matplotlib.cbook.is_math_text, words))


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("label", ["ᶁᶄ 2020", "王小明 2020"])
def test_a_label_gets_a_font_that_has_its_characters(label, drawn):
    # Matplotlib's own STIX fonts have the first, which its default font lacks.
    if label.startswith("王") and text._family_with(ord("王")) is None:
        pytest.skip("No installed font has Chinese characters.")
    frame = pd.DataFrame({"study": [label, "B"], "yi": [0.1, 0.2], "vi": 0.1})
    ax = bm.plot.forest(bm.read_studies(frame))
    assert label in drawn.words(ax)
    assert len(next(x for x in ax.texts if x.get_text() == label).get_fontfamily()) > 1


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: bm.plot.inclusion(fit), "select=True"),
        (lambda fit: bm.plot.bubble(fit, "ablat"), "no moderator 'ablat'"),
        (lambda fit: bm.plot.publication_bias(fit), "a model with a publication filter"),
        (lambda fit: bm.plot.gmodel(fit), "got Fit"),
        (lambda fit: bm.plot.trace([fit]), "one fit"),
        (lambda fit: bm.plot.trace(fit, parameters=["taus"]), "Did you mean 'tau'"),
        (lambda fit: bm.plot.prior_posterior(fit, ax=Figure().add_subplot()), "one parameter"),
        (lambda fit: bm.plot.comparison([fit, fit.predictive()]), "Only Bayesian fits"),
        (lambda fit: bm.plot.mixture_weights(sigma_omega=[0]), "above zero"),
    ],
)
def test_a_figure_that_does_not_apply_says_why(draw, message, bcg_fit):
    with pytest.raises(bm.InputError, match=message):
        draw(bcg_fit)


def test_importing_the_package_does_not_load_matplotlib():
    code = "import sys, bayesmeta; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
