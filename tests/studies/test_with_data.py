"""Intervals that allow for the size of the samples, against Student's t where a measure is a sum of means."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import jaxteg
from scripts.references.measured import sampled_model, true_value

RNG = np.random.default_rng(7)
STEADY, SPREAD = RNG.normal(10, 1, 60).round(3), RNG.normal(10, 3, 60).clip(min=0).round(3)


def measured(times, kind="empirical"):
    return f"{kind}({list(map(float, times))})"


def one_at_a_time(*delays, **keys):
    """Its cycle time is the sum of the mean delays."""
    stations = dict(zip(("saw", "mill"), delays, strict=False))
    return jaxteg.load({"line": {"stations": stations, "conwip": 1}} | keys)


def half_width(estimate):
    return float(np.squeeze(estimate.high - estimate.low)) / 2


def student(*samples):
    return stats.t.isf(0.025, len(samples[0]) - 1) * np.sqrt(sum(stats.sem(sample) ** 2 for sample in samples))


@pytest.mark.parametrize("kind", ["empirical", "fitted"])
@pytest.mark.parametrize("engine", ["auto", "event"])
def test_a_sum_of_means_has_students_interval(kind, engine):
    result = jaxteg.simulate(one_at_a_time(measured(STEADY, kind), measured(SPREAD, kind)), engine=engine)
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(STEADY, SPREAD), rel=0.25)
    assert half_width(result["cycle_time"]) < student(STEADY, SPREAD) / 5


def test_the_fused_kernel_takes_resamples(card):
    result = jaxteg.simulate(one_at_a_time(measured(STEADY), measured(SPREAD)), device="gpu")
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(STEADY, SPREAD), rel=0.25)


def test_an_exact_answer_for_a_fit_has_the_datas_error_too():
    times = RNG.exponential(10, 200).round(3)
    result = jaxteg.simulate(one_at_a_time(f'fitted({times.tolist()}, family="exponential")'), engine="exact")
    assert float(result["cycle_time"]) == pytest.approx(times.mean())
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(times), rel=0.25)


def test_the_shares_are_those_of_the_variances():
    result = jaxteg.simulate(one_at_a_time(measured(STEADY), measured(SPREAD)))
    share = SPREAD.var() / (STEADY.var() + SPREAD.var())
    assert result.data_shares["cycle_time"]["mill"][0] == pytest.approx(share, abs=0.08)
    assert "comes from the 60 times of mill; 180 more would narrow" in " ".join(str(result).split())


def test_a_sample_and_its_fit_are_two_inputs():
    result = jaxteg.simulate(one_at_a_time(measured(SPREAD), f'fitted({SPREAD.tolist()}, family="exponential")'))
    assert result.data_shares["cycle_time"].keys() == {"saw", "mill"}


def test_the_times_of_a_row_stay_together(tmp_path, monkeypatch):
    """The errors of two means add up if their times rise together, and cancel if each row has the same sum."""

    monkeypatch.chdir(tmp_path)

    def error_with(mill):
        rows = "".join(f"{first},{second:.3f}\n" for first, second in zip(SPREAD, mill, strict=True))
        (tmp_path / "times.csv").write_text(f"saw,mill\n{rows}")
        delays = (f'empirical("times.csv", column="{name}")' for name in ("saw", "mill"))
        return half_width(jaxteg.simulate(one_at_a_time(*delays)).with_data["cycle_time"])

    assert error_with(SPREAD + 1) / 1.25 > error_with(SPREAD[::-1]) > 1.25 * error_with(20 - SPREAD)


def test_censored_times_count_as_longer_ones(tmp_path):
    """The mean of an exponential is the total time over the number that ended, with a relative error of its root."""
    times, ends = RNG.exponential(10, 300), RNG.exponential(15, 300)
    rows = "".join(f"{min(time, end):.4f},{int(end < time)}\n" for time, end in zip(times, ends, strict=True))
    (tmp_path / "up.csv").write_text(f"up,running\n{rows}")
    delay = f'fitted("{(tmp_path / "up.csv").as_posix()}", column="up", censored="running", family="exponential")'
    result, ended = jaxteg.simulate(one_at_a_time(delay), engine="event"), (times < ends).sum()
    mean = np.minimum(times, ends).sum() / ended
    assert float(result["cycle_time"]) == pytest.approx(mean, rel=0.02)
    assert 0.8 < half_width(result.with_data["cycle_time"]) / (1.96 * mean / ended**0.5) < 1.5


def test_a_run_that_ends():
    """A hundred parts take a hundred means."""
    model = jaxteg.load({"line": {"stations": [measured(SPREAD)]}})
    result = jaxteg.simulate(model, cycles=100, warmup=0, replications=2000)
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(SPREAD), rel=0.25)
    by_time = jaxteg.simulate(model, until=1000).with_data["throughput"]
    assert half_width(by_time) / float(by_time) == pytest.approx(student(SPREAD) / SPREAD.mean(), rel=0.3)


def test_products_in_shifts():
    delays = {"bolt": measured(STEADY), "nut": measured(SPREAD)}
    line = {"stations": {"press": {"delays": delays}}, "products": {"bolt": 0.5, "nut": 0.5}, "calendar": "open"}
    result = jaxteg.simulate(jaxteg.load({"calendars": {"open": [[480, 1], [480, 0]]}, "line": line}))
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(STEADY, SPREAD), rel=0.3)


def test_each_alternative_has_its_own():
    both = jaxteg.combine({"steady": one_at_a_time(measured(STEADY)), "spread": one_at_a_time(measured(SPREAD))})
    widths = jaxteg.simulate(both, both.designs()).with_data["cycle_time"]
    assert [half_width(widths[row]) for row in (0, 1)] == pytest.approx([student(STEADY), student(SPREAD)], rel=0.3)


@pytest.mark.filterwarnings("ignore:.*grows without limit")
@pytest.mark.parametrize("system", ["line", "queue"])
def test_small_skewed_samples_cover_the_true_system(system):
    key, truth = {"line": "throughput", "queue": "lead_time"}[system], true_value(system, "lognormal")
    intervals = [
        jaxteg.simulate(sampled_model(system, "lognormal", 15, s), seed=s).with_data[key][0] for s in range(15)
    ]
    assert sum(interval.low <= truth <= interval.high for interval in intervals) >= 12


def test_a_queue_that_the_data_may_overload_has_no_upper_end():
    model = jaxteg.load(
        {"line": {"arrivals": f"exponential(mean={1.03 * SPREAD.mean()})", "stations": [measured(SPREAD)]}}
    )
    result = jaxteg.simulate(model)
    assert result.with_data["lead_time"].high[0] == np.inf
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["results"][0]["with_data"]["lead_time"]["high"]
        is None
    )


def test_a_run_is_no_sharper_than_the_data_unless_that_is_asked():
    model = sampled_model("line", "exponential", 15, 0)
    short, asked, plain = (jaxteg.simulate(model, **how) for how in ({}, {"rtol": 0.0005}, {"with_data": False}))
    assert half_width(asked["throughput"]) <= 0.0005 * float(asked["throughput"]) < half_width(short["throughput"])
    assert not plain.with_data and "with_data" not in plain.to_dict()["results"][0]
    assert pickle.loads(pickle.dumps(short)).with_data["throughput"].low == short.with_data["throughput"].low


def test_a_model_without_samples_has_nothing_of_it():
    result = jaxteg.simulate(one_at_a_time("exponential(mean=1)"), rtol=0.05)
    assert not result.with_data and not result.data_shares and "data" not in str(result)


SPEED = {"variables": {"factor": {"values": [0.5, 1]}}}


def test_a_difference_has_only_the_error_of_what_differs():
    model = one_at_a_time(f"factor * {measured(STEADY)}", measured(SPREAD), **SPEED)
    result = jaxteg.compare(model, [{"factor": 1}, {"factor": 0.5}], measures=["cycle_time"])
    difference = result.differences_with_data["cycle_time"][1]
    assert difference.mean == pytest.approx(-STEADY.mean() / 2, rel=0.01)
    assert 1 < half_width(difference) / (student(STEADY) / 2) < 1.8  # wider, since all changes are covered together


def test_a_difference_within_the_datas_error_is_undecided():
    both = jaxteg.combine({"old": one_at_a_time(measured(SPREAD)), "new": one_at_a_time(measured(0.98 * SPREAD[::-1]))})
    verdicts = [
        jaxteg.compare(both, both.designs(), with_data=flag).verdicts["cycle_time"][1] for flag in (True, False)
    ]
    assert verdicts[0] == "undecided" and verdicts[1] != "undecided"


def test_a_sweep_and_a_sensitivity_have_it():
    model = one_at_a_time(f"factor * {measured(SPREAD)}", **SPEED)
    swept = jaxteg.sweep(model, {"factor": [0.5, 1]}).with_data["cycle_time"]
    assert [half_width(swept[row]) for row in (0, 1)] == pytest.approx(student(SPREAD) * np.array([0.5, 1]), rel=0.25)
    result = jaxteg.sensitivity(model, {"factor": 1}).simulation
    assert half_width(result.with_data["cycle_time"]) == pytest.approx(student(SPREAD), rel=0.25)
