import numpy as np
import pytest
from scipy import stats

from jaxteg.stats.intervals import Sample


def test_a_mean_gets_students_interval():
    values = np.random.default_rng(0).normal(10, 1, (1, 12))
    actual = Sample.of_ratio(values, 1.0).estimate(0.9)[0]
    assert (actual.low, actual.high) == pytest.approx(stats.t.interval(0.9, 11, values.mean(), stats.sem(values[0])))


def test_a_ratio_of_totals_covers_where_a_mean_of_ratios_is_biased():
    times = np.random.default_rng(1).gamma(5, 1, (4000, 200))
    actual = Sample.of_ratio(np.full_like(times, 5), times).estimate(0.95)
    assert np.mean((actual.low <= 1) & (actual.high >= 1)) == pytest.approx(0.95, abs=0.014)
    assert (5 / times).mean() > 1.2


def test_control_variates_equal_the_intercept_of_least_squares():
    rng = np.random.default_rng(2)
    controls = rng.normal(size=(3, 40))
    values = 5 + [1, -2, 0.5] @ controls + rng.normal(0, 0.1, 40)
    design = np.column_stack([np.ones(40), controls.T])
    fitted, residual = np.linalg.lstsq(design, values)[:2]
    actual = Sample.of_ratio(values[None], 1.0).controlled(controls)
    assert (actual.mean[0], actual.freedom) == (pytest.approx(fitted[0]), 36)
    assert actual.standard_error[0] == pytest.approx(np.sqrt(residual[0] / 36 * np.linalg.inv(design.T @ design)[0, 0]))


def test_a_long_tail_gets_a_longer_side():
    draws = np.random.default_rng(0).lognormal(0, 1.5, (20_000, 64))
    sample, truth = Sample.of_ratio(draws, 1.0), np.exp(1.5**2 / 2)
    actual, plain = sample.estimate(0.95), sample.mean + 2 * sample.standard_error
    assert (actual.high < truth).mean() < 0.75 * (plain < truth).mean() and (actual.low > truth).mean() < 0.025
