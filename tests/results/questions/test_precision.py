"""Monte Carlo errors of predictions, and the digits of a probability."""

import numpy as np
import pytest

import bayesmeta as bm
from bayesmeta.data import places
from bayesmeta.results.questions import precision


@pytest.mark.parametrize(
    ("share", "mcci", "words"),
    [
        (0.0374, 0, "3.7%"),
        (0.0374, 0.0009, "3.7%"),
        (0.0374, 0.006, "4%"),
        (0.615, 0.02, "between 59% and 64%"),
        (0.998, 0.002, "over 99%"),
        (1, 0.025, "over 97%"),
        (0.001, 0.002, "under 1%"),
        (0, 0.025, "under 3%"),
    ],
)
def test_a_probability_has_the_digits_that_its_error_supports(share, mcci, words):
    assert str(precision.Chance(share, mcci)) == words


def test_errors_match_the_scatter_over_seeds(bcg):
    model, found, errors = bm.TwoLevel(bcg), [], []
    where = places.at_values(model.designs(), [{}])
    for seed in range(30):
        fit = model.fit(seed=seed, draws=100)
        fit.nodes = None  # so that everything comes from the draws
        new = fit.predictive()
        upper = new.quantile(np.array([[0.975]]))
        found.append(
            [new.cdf(0), upper.item(), np.log(fit.study_effects().table["estimate"].iloc[0])]
        )
        errors.append(
            [
                precision.of_probability(fit, where, np.ones(1), (-np.inf, 0)),
                precision.of_quantiles(fit, where, [new], upper).item(),
                precision.of_true_effects(fit)[0],
            ]
        )
    # An SD of 30 values has a relative standard error of 1/√58, and a half-width is about two SDs.
    ratios = 2 * np.std(found, axis=0, ddof=1) / np.mean(errors, axis=0)
    assert ratios == pytest.approx(1, abs=4.5 / 58**0.5)


def test_a_mixtures_errors_agree_with_those_of_its_predictive_distribution(weighted):
    at = {"group": "b"}
    new, where = weighted.predictive(at=at), places.at_values(weighted.model.designs(), [at])
    median = np.array([[new.median]])
    # Both are batch means of the same draws, of which one takes the density as locally constant.
    error = precision.of_probability(weighted, where, np.ones(1), (-np.inf, new.median))
    assert error == pytest.approx(new.mcci.median * new.pdf(new.median), rel=0.02)
    found = precision.of_quantiles(weighted, where, [new], median).item()
    assert found == pytest.approx(new.mcci.median, rel=0.02)
