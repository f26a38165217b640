"""What the answers to all questions have in common."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from stand_ins import by_draws, with_namesakes

import bayesmeta as bm

CHOSEN = {"intercept": bm.Prior("Normal", sigma=1), "tau": bm.Prior("HalfNormal", sigma=0.5)}


@pytest.mark.parametrize(
    "build",
    [
        lambda data: bm.FixedEffect(data, moderators="year"),
        lambda data: bm.TwoLevel(data, cluster="district", moderators="year", select=True),
        lambda data: bm.ThreeLevel(data, cluster="district", moderators="year"),
        lambda data: bm.Dependent(
            data, related=np.eye(20, k=1) + np.eye(20, k=-1), moderators="year"
        ),
        lambda data: bm.Mixture(data, moderators="year"),
    ],
    ids=["fixed", "two-level", "three-level", "dependent", "mixture"],
)
def test_every_model_answers_every_question(schools, build):
    fit = build(schools.subset(np.arange(56) < 20)).fit(seed=1)
    answers = [
        fit.along("year"),
        fit.probability(above=0, at={"year": 1990}),
        fit.heterogeneity(),
        fit.map_prior(unit_sd=2),
        fit.study_effects(),
        fit.small_study_effects(),
        fit.sensitivity(max_refits=1),
        fit.cumulative("year", max_refits=2),
    ]
    for answer in answers:
        assert np.isfinite(answer.table.iloc[:, 0].to_numpy(float)).all()
        assert answer.reading[:30] in repr(answer)


QUESTIONS = {
    "along": {"moderator": "ablat", "values": [20, 50]},
    "subgroups": {"moderator": "alloc"},
    "contrasts": {"moderator": "alloc"},
    "probability": {"below": 0.8},
    "heterogeneity": {},
    "study_effects": {},
    "bayes_factors": {},
    "publication_bias": {},
    "small_study_effects": {},
    "sensitivity": {"max_refits": 1},
    "cumulative": {"max_refits": 1},
    "map_prior": {"robust": 0.2},
    "multimodality": {},
    "clustering": {},
}
OF_MIXTURES = ("multimodality", "clustering")


@pytest.fixture(scope="module")
def regression(bcg):
    priors = CHOSEN | {"slope": bm.Prior("Normal")}
    return bm.TwoLevel(bcg, moderators="ablat + alloc", priors=priors).fit(seed=1)


class DataPickler(pickle.Pickler):
    def reducer_override(self, value):
        assert not isinstance(value, bm.Fit | bm.Studies | bm.TwoLevel | bm.Mixture)
        return NotImplemented


def pixels(answer):
    figure, buffer = Figure(dpi=40), io.BytesIO()
    assert answer.plot(figure.add_subplot()).has_data()
    figure.savefig(buffer, format="rgba")
    return buffer.getvalue()


def test_these_are_all_the_questions():
    methods = [item for base in bm.Fit.__mro__ for item in vars(base).items()]
    returns = {name: getattr(x, "__annotations__", {}).get("return") for name, x in methods}
    answers = (bm.Answer, *bm.Answer.__subclasses__())
    asked = {name for name, kind in returns.items() if kind in answers and name[0] != "_"}
    assert asked == set(QUESTIONS)


@pytest.mark.parametrize("question", QUESTIONS)
def test_an_answer_pickles_without_its_fit_and_still_plots(regression, splitting, question):
    fit = splitting if question in OF_MIXTURES else regression
    if question == "publication_bias":
        fit = bm.TwoLevel(fit.studies, priors=CHOSEN).fit(draws=10)
    answer, buffer = getattr(fit, question)(**QUESTIONS[question]), io.BytesIO()
    DataPickler(buffer).dump(answer)
    again = pickle.loads(buffer.getvalue())
    pd.testing.assert_frame_equal(again.table, answer.table)
    assert repr(again) == repr(answer)
    assert pixels(again) == pixels(answer)


def test_a_pickled_answer_remembers_that_its_fit_has_not_converged(bcg_fit):
    with pytest.warns(bm.ConvergenceWarning):
        rough = bcg_fit.model.fit(mcci=1e-6, max_draws=1000, seed=1)
    assert "NOT CONVERGED" in repr(pickle.loads(pickle.dumps(rough.heterogeneity())))


@pytest.mark.parametrize("model", [bm.FixedEffect, bm.TwoLevel])
@pytest.mark.parametrize("question", ["heterogeneity", "cumulative"])
def test_an_extensions_variables_are_not_mistaken_for_the_models(bcg, model, question):
    fit, options = model(bcg).fit(seed=1, draws=50), QUESTIONS[question]
    extended, plain = (
        getattr(x, question)(**options) for x in (with_namesakes(fit), by_draws(fit))
    )
    assert repr(extended) == repr(plain)
