import json

import numpy as np
import pandas
import pytest
from scipy import stats

import jaxteg

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def mean_in_a_model(delay):
    return jaxteg.analyze(jaxteg.load({"line": {"stations": [delay]}})).deterministic_cycle_time


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("weibull", stats.weibull_min(0.7, scale=5)),
        ("lognormal", stats.lognorm(0.8, scale=3)),
        ("gamma", stats.gamma(2.5, scale=2)),
        ("uniform", stats.uniform(2, 3)),
        ("triangular", stats.triang(0.2, 1, 4)),
        ("lognormal", stats.lognorm(0.8, loc=20, scale=3)),
    ],
)
def test_the_true_family_ranks_first_and_its_text_is_a_delay(family, truth, rng):
    result = jaxteg.fit(truth.rvs(3000, rng))
    best = result.fits[0]
    assert f"{family}(" in best["delay"] and not result.none_fits and not result.warnings
    assert (best["mean"], best["sd"]) == pytest.approx((truth.mean(), truth.std()), rel=0.1)
    assert mean_in_a_model(best["delay"]) == pytest.approx(best["mean"], rel=0.002)


def test_a_shift_is_found(rng):
    shift, _, _ = jaxteg.fit(7 + rng.exponential(2, 500)).fits[0]["delay"].partition(" + ")
    assert float(shift) == pytest.approx(7, abs=0.05)


def test_censored_times_are_fitted_as_longer_ones(rng):
    times, ends = 100 * rng.weibull(1.8, 1500), rng.uniform(0, 200, 1500)
    table = pandas.DataFrame({"up [min]": np.minimum(times, ends), "running": np.where(ends < times, "yes", "no")})
    result = jaxteg.fit(table, "up", censored="running")
    assert "weibull(" in result.fits[0]["delay"] and not result.none_fits
    assert result.fits[0]["mean"] == pytest.approx(stats.weibull_min(1.8, scale=100).mean(), rel=0.04)


@pytest.mark.parametrize(
    ("words", "times"),
    [
        ("drift", lambda rng: rng.normal(10, 1, 200) + np.linspace(0, 2, 200)),
        ("correlation of 0.[45]", lambda rng: np.convolve(rng.normal(5, 1, 400), [1, 1], "valid")),
        ("two modes", lambda rng: rng.normal(10, 1, 200) + 8 * (rng.random(200) < 0.3)),
        ("rounded to steps of 5", lambda rng: 5 * np.rint(rng.normal(6, 1, 200))),
        ("1 outlier: 95 in line", lambda rng: np.insert(rng.normal(10, 1, 200), 50, 95)),
    ],
)
def test_what_is_odd_is_named(words, times, rng):
    with pytest.warns(jaxteg.JaxtegWarning, match=words):
        jaxteg.fit(times(rng))


def test_sound_samples_seldom_get_a_warning(rng):
    results = [jaxteg.fit(rng.gamma(2, 1, 100), family="gamma") for _ in range(50)]
    assert sum(bool(result.warnings) or result.none_fits for result in results) <= 3


def test_where_none_fits_it_recommends_empirical(rng):
    result = jaxteg.fit(rng.normal(10, 1, 300) + 8 * (rng.random(300) < 0.3))
    assert result.none_fits and "empirical(" in str(result)


def arrivals(rng, busy_days=0.0):
    """Thirty days with 60 an hour from 8:00 to 12:00, and 20 an hour until 16:00."""
    days = [(day, 1 + busy_days * rng.normal()) for day in range(30)]
    hours = [
        24 * day + rng.uniform(begin, begin + 4, rng.poisson(4 * rate * factor))
        for day, factor in days
        for begin, rate in ((8, 60), (12, 20))
    ]
    return pandas.Timestamp("2026-03-02") + pandas.to_timedelta(np.sort(np.concatenate(hours)), "h").round("s")


def rate_at(result, hour):
    lengths, rates = np.transpose(result.to_dict()["calendar"])
    return rates[np.searchsorted(lengths.cumsum(), hour, "right")]


def test_time_stamps_give_a_calendar_that_a_model_reads(rng, run, tmp_path):
    pandas.DataFrame({"came": arrivals(rng)}).to_csv(tmp_path / "calls.csv", index=False)
    result = jaxteg.fit(tmp_path / "calls.csv", step="4 h")
    assert [rate_at(result, hour) for hour in (3, 9, 13, 20)] == pytest.approx([0, 60, 20, 0], rel=0.05)
    assert not result.warnings
    assert run("fit", "calls.csv", "--output", "rates.csv")[0] == 0
    line = "line: {arrivals: exponential(rate=rate), stations: [0.1]}"
    (tmp_path / "desk.yaml").write_text(f"time_unit: min\ncalendars: {{rate: rates.csv}}\n{line}")
    throughput = jaxteg.simulate(jaxteg.load(tmp_path / "desk.yaml"), rtol=0.01)["throughput"]
    assert float(throughput) == pytest.approx(320 / 1440, rel=0.03)


def test_counts_give_the_same_and_days_that_differ_are_named(rng):
    counts = pandas.Series(1, arrivals(rng, busy_days=0.2)).resample("30min").sum()
    with pytest.warns(jaxteg.JaxtegWarning, match="the days' totals differ"):
        result = jaxteg.fit(pandas.DataFrame({"from": counts.index, "calls": counts.to_numpy()}), "calls")
    assert rate_at(result, 9) == pytest.approx(60, rel=0.15) and 0.12 < result.to_dict()["spread_of_days"] < 0.3


@pytest.mark.parametrize(
    ("every", "arguments", "words"),
    [
        ("1h", {"step": "30 min"}, "do not add up to that step"),
        ("7D", {"holds": "counts"}, "do not add up to a day"),
        ("1h", {"holds": "counts", "family": "gamma"}, "no use for `family`"),
        ("1h", {"censored": np.ones(96, bool)}, "takes a name"),
    ],
)
def test_counts_that_do_not_suit_the_arguments(every, arguments, words, rng):
    table = pandas.DataFrame(
        {"from": pandas.date_range("2026-03-02", periods=96, freq=every), "calls": rng.poisson(30, 96)}
    )
    with pytest.raises(jaxteg.InputError, match=words):
        jaxteg.fit(table, "calls", **arguments)


def test_times_of_the_day_beside_their_dates_are_arrivals(rng):
    came = arrivals(rng)
    result = jaxteg.fit(pandas.DataFrame({"Date": came.date, "Time": came.time}), "Time", step="4 h")
    assert rate_at(result, 9) == pytest.approx(60, rel=0.05)
    with pytest.raises(jaxteg.InputError, match="no whole step"):
        jaxteg.fit(pandas.DataFrame({"came": came[:20]}), step="1 h")


def test_a_line_can_be_skipped():
    assert jaxteg.fit([1, 2, 3, 4, 5, 600], family="exponential", skip=[7]).fits[0]["mean"] == 3


def test_steady_stamps_give_the_distribution_of_their_gaps(rng):
    stamps = pandas.Timestamp("2026-03-02") + pandas.to_timedelta(rng.gamma(4, 1.5, 2000).cumsum(), "min").round("s")
    result = jaxteg.fit(pandas.DataFrame({"came": stamps}))
    assert result.unit == "min" and (result.fits[0]["mean"], result.fits[0]["sd"]) == pytest.approx((6, 3), rel=0.06)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--column", "mil"], 'no column "mil". Did you mean "mill"'),
        (["--column", "saw"], "a fit needs at least 5 times, but found 3"),
        (["--column", "mill", "--family", "weibul"], 'Did you mean "weibull"'),
        (["--column", "mill", "--step", "1h"], "there is no use for `step`"),
        (["--column", "mill", "--holds", "counts"], "counts are whole numbers"),
    ],
)
def test_bad_input(flags, words, run, tmp_path):
    (tmp_path / "times.csv").write_text("mill,saw\n1.5,2\n2.5,3\n2.1,4\n1.9,\n3.2,\n2.2,\n")
    code, out, err = run("fit", "times.csv", *flags)
    assert (code, out) == (2, "") and words in " ".join(err.split())


def test_the_command_gives_json_and_a_report(rng, run, tmp_path):
    pandas.DataFrame({"<b>mill</b> [s]": rng.gamma(3, 2, 80)}).to_csv(tmp_path / "times.csv", index=False)
    code, out, _ = run("fit", "times.csv", "--column", "<b>mill</b>", "--json", "--report", "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert code == 0 and json.loads(out)["count"] == 80 and "<svg" in page and "<b>mill" not in page
