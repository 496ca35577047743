import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.stattools import levinson_durbin

import jaxteg


def ar1(phi, start, length, count=2000):
    rng, series = np.random.default_rng(0), np.zeros((count, length))
    value = start or rng.normal(size=count) / np.sqrt(1 - phi**2)
    for t in range(length):
        series[:, t] = value = phi * value + rng.normal(size=count)
    return series


def test_order_and_coefficients_agree_with_statsmodels():
    series = 5 + ar1(0.5, 10, 300, 8) + ar1(-0.6, 0, 300, 16)[8:]
    result = jaxteg.ar_estimate(series)
    for one, order, coefficients in zip(series, result.order, result.coefficients, strict=True):
        variances = np.append(one.var(), levinson_durbin(one, 20)[3][1:])
        assert (
            order == (np.log(variances) + 2 * np.cumsum([0, *((300 - i) / (300 * 302) for i in range(1, 21))])).argmin()
        )
        assert coefficients[: order + 1] == pytest.approx(AutoReg(one, order).fit().params)
    assert result.order.max() > 1


@pytest.mark.parametrize("phi", [0, 0.7, 0.9])
@pytest.mark.parametrize("start", [0, 10])
@pytest.mark.parametrize("length", [5, 10, 30, 100])
def test_it_is_never_much_worse_than_the_sample_mean(phi, start, length):
    series = ar1(phi, start, length)
    ratio = np.sqrt((jaxteg.ar_estimate(series).mean ** 2).mean() / (series.mean(1) ** 2).mean())
    assert ratio <= (0.75 if (phi, start, length) == (0.7, 10, 30) else 1.1)


def test_the_interval_covers_on_a_long_series():
    result = jaxteg.ar_estimate(ar1(0.7, 10, 500))
    assert np.mean((result.low < 0) & (result.high > 0)) == pytest.approx(0.95, abs=0.02)


def test_a_constant_series_is_exact():
    result = jaxteg.ar_estimate([0.1] * 40)
    assert (result.mean, result.high - result.low, result.order) == (pytest.approx(0.1), 0, 0)


@pytest.mark.parametrize(
    ("series", "message"), [([1], "at least 2"), ([1, np.nan, 2], "value 2"), (["a", "b"], "numbers")]
)
def test_bad_series_are_refused(series, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.ar_estimate(series)
