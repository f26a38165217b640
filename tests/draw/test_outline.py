"""A drawn density has one peak for each mode, and none of it is impossible."""

import numpy as np
import pytest
from scipy import signal

from bayesmeta.distribution import NormalMixture, Subject
from bayesmeta.draw import densities, outline, text


@pytest.mark.parametrize(
    ("weights", "means", "sds", "modes", "smoothed"),
    [
        (1, 0, 1, 1, False),
        (1, [-2, 2], 0.5, 2, False),
        ([1, 0.02], [0, 0.6], [1, 0.01], 1, True),  # a spike
        ([1, 0.04], [0, 6], 1, 1, True),  # a low bump
        (1, [-3, -2.7, 2.7, 3], 0.05, 2, True),  # two close pairs
    ],
)
def test_the_peaks_are_the_modes_and_the_area_is_kept(weights, means, sds, modes, smoothed):
    density = NormalMixture(weights, means, sds)
    x, y, marked, was_smoothed, cut, spike = outline.outline(density, (-10, 10))
    assert len(signal.find_peaks(y, prominence=0.001 * y.max())[0]) == len(marked) == modes
    assert (was_smoothed, cut, spike) == (smoothed, False, 0)
    assert np.allclose(y, density.pdf(x)) != smoothed
    areas = np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)
    assert areas[-1] == pytest.approx(1, abs=0.01)
    assert np.interp(density.interval(0.8), x[1:], areas) == pytest.approx([0.1, 0.9], abs=0.12)


@pytest.mark.parametrize("bump", [0, 0.04])
def test_observed_effects_are_drawn_as_they_are(bump):
    density = NormalMixture([1, bump], [0, 6], 1)
    density.subject = Subject.OBSERVED
    line = outline.outline(density, (-10, 10))
    assert np.array_equal(line.density, density.pdf(line.x))
    assert ["without a dot" in x for x in outline.notes([line], None)] == [True] * bool(bump)


@pytest.mark.parametrize(("measure", "ends"), [("PR", (0, 1)), ("COR", (-1, 1)), ("PLO", (-3, 3))])
def test_a_curve_stops_at_what_is_possible(measure, ends):
    line = outline.outline(NormalMixture(1, 0.8, 0.4, measure=measure), (-3, 3))
    assert (line.x[0], line.x[-1]) == ends
    assert bool(outline.notes([line], measure)) == (measure != "PLO")


def test_a_curve_that_is_cut_off_at_the_top_still_shows_its_dip():
    shapes = NormalMixture(1, 0, 5), NormalMixture(1, 0, 6), NormalMixture(1, [0, 0.03], 0.01)
    lines = [outline.outline(density, (-20, 20)) for density in shapes]
    assert densities.ceiling(lines, [False] * 3) > shapes[2].pdf(0.015)


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [(-1.234, 0, "−1.23"), (-1.234, 0.001, "−1.23"), (-1.234, 0.02, "−1.2"), (1234.5, 3, "1230")],
)
def test_a_number_stops_at_its_monte_carlo_error(value, error, expected):
    assert text.supported(value, error, text.formatter(1)(value)) == expected
