import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxteg
from jaxteg.kernels.random import variates
from jaxteg.kernels.random.gamma_table import gamma_table
from jaxteg.kernels.random.streams import threefry
from jaxteg.model.moments import moments
from tests.nets import draws_of

SIGMA = np.sqrt(np.log(1.25))
CONTINUOUS = {
    "exponential(mean=3)": stats.expon(scale=3),
    "exponential(rate=4)": stats.expon(scale=0.25),
    "uniform(5, 15)": stats.uniform(5, 10),
    "erlang(k=3, mean=9)": stats.gamma(3, scale=3),
    "erlang(k=400, mean=1)": stats.gamma(400, scale=1 / 400),
    "gamma(shape=0.3, scale=2)": stats.gamma(0.3, scale=2),
    "normal(mean=10, sd=1)": stats.norm(10, 1),
    "lognormal(mean=4, sd=2)": stats.lognorm(SIGMA, scale=4 * np.exp(-(SIGMA**2) / 2)),
    "weibull(shape=1.5, scale=2)": stats.weibull_min(1.5, scale=2),
    "triangular(1, 2, 5)": stats.triang(0.25, 1, 4),
    "triangular(1, 1, 5)": stats.triang(0, 1, 4),
    "exponential(mean=2) + exponential(mean=2)": stats.gamma(2, scale=2),
    "repeated(exponential(mean=2), again=60%)": stats.expon(scale=5),
    "1 + 3 * uniform(0, 1) / 2": stats.uniform(1, 1.5),
}
DISCRETE = {
    "discrete([3, 1, 7], [0.25, 0.7, 0.05])": {1: 0.7, 3: 0.25, 7: 0.05},
    f"discrete({list(range(20))}, [{', '.join(f'{i + 1}/210' for i in range(20))}])": {
        i: (i + 1) / 210 for i in range(20)
    },
    "geometric(p=0.3)": {n: stats.geom.pmf(n, 0.3) for n in range(1, 60)},
    "repeated(2, again=0.25)": {2 * n: stats.geom.pmf(n, 0.75) for n in range(1, 20)},
    "empirical([2, 5, 5])": {2: 1 / 3, 5: 2 / 3},
    "failing(2, uptime=exponential(mean=4), repair=10)": {2 + 10 * n: stats.poisson.pmf(n, 0.5) for n in range(12)},
}
OTHERS = [
    "normal(mean=1, sd=2)",
    "repeated(failing(uniform(1, 2), uptime=exponential(mean=9), repair=2), again=30%)",
    "failing(gamma(shape=2, scale=1), uptime=uniform(0, 30), repair=exponential(mean=3))",
    "failing(failing(1, uptime=exponential(mean=5), repair=1), uptime=exponential(mean=50), repair=10)",
]


@pytest.fixture(scope="module")
def model():
    return jaxteg.load({"transitions": {text: text for text in [*CONTINUOUS, *DISCRETE, *OTHERS]}})


@pytest.fixture(scope="module")
def draws(model):
    return draws_of(model, 4000, 64)


@pytest.mark.parametrize("text", CONTINUOUS)
def test_continuous_delays_follow_scipy(model, draws, text):
    assert stats.kstest(draws[text].ravel(), CONTINUOUS[text].cdf).pvalue > 1e-4
    actual = moments(model.transitions[text].delay, {})
    assert (actual.mean, actual.variance) == pytest.approx(CONTINUOUS[text].stats())


@pytest.mark.parametrize("text", DISCRETE, ids=lambda text: text[:20])
def test_discrete_delays_have_their_chances(draws, text):
    values, counts = np.unique(draws[text], return_counts=True)
    expected = np.array([DISCRETE[text][value] for value in values]) * counts.sum()
    assert (
        expected.sum() > 0.9999 * counts.sum()
        and stats.chisquare(counts, expected * counts.sum() / expected.sum()).pvalue > 1e-4
    )


@pytest.mark.parametrize("text", OTHERS, ids=lambda text: text[:20])
def test_cut_and_failing_delays_have_their_means(model, draws, text):
    means = draws[text].mean(0)
    assert moments(model.transitions[text].delay, {}).mean == pytest.approx(means.mean(), abs=4 * stats.sem(means))


def test_a_normal_delay_is_cut_at_zero_with_a_warning(model, draws):
    assert np.mean(draws["normal(mean=1, sd=2)"] == 0) == pytest.approx(stats.norm.cdf(-0.5), abs=0.004)
    (caution,) = model.cautions(model.designs())
    assert "raises its mean by 39.6%" in caution


def test_uptime_carries_over_from_one_firing_to_the_next():
    model = jaxteg.load({"transitions": {"t": "failing(3, uptime=10, repair=100)"}})
    assert draws_of(model, 8, 1, steady=False)["t"][:, 0].tolist() == [3, 3, 3, 103, 3, 3, 103, 3]


def test_streams_are_uncorrelated(draws):
    a, b = draws["exponential(mean=3)"], draws["exponential(rate=4)"]
    for x, y in ((a, b), (a[1:], a[:-1]), (a[:, 1:], a[:, :-1]), (a[:64], a[:64].T)):
        mask = x != y
        assert abs(np.corrcoef(x[mask], y[mask])[0, 1]) < 6 / np.sqrt(x.size)


def test_the_hash_is_threefry():
    key, counters = np.uint32([123, 0xDEADBEEF]), np.arange(64, dtype=np.uint32) * np.uint32(0x0301F5A7)
    assert np.array_equal(np.concatenate(threefry(key, counters[:32], counters[32:])), threefry_2x32(key, counters))


@pytest.mark.parametrize("shape", [0.5, 1, 2.5, 30, 1e4])
def test_the_gamma_table_keeps_its_stated_error(shape):
    bits = ((np.arange(200_000) + 0.5) / 200_000 * 2**32).astype(np.uint32)
    actual, u = variates.gamma(jax.numpy, bits, jax.numpy.asarray(gamma_table(shape))), (bits + 0.5) / 2**32
    error = np.asarray(actual, float) / special.gammaincinv(shape, u) - 1
    assert abs(error).max() < 2e-5 / min(shape, 1) and abs(error.mean()) < 1e-6
