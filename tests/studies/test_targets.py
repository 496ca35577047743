"""Verdicts on constraints, held against M/M/1 and constant times."""

import warnings

import numpy as np
import pytest

import jaxteg

SHORT = {"cycles": 4000, "warmup": 400}


def queue(*constraints, **keys):
    """At a mean service time t the wait is t² / (1 - t): 0.5 min for the default."""
    line = {"arrivals": "exponential(mean=1)", "stations": {"desk": "exponential(mean=work)"}}
    variables = {"work": {"min": 0.1, "max": 1.5, "real": True, "default": 0.5}}
    return jaxteg.load(
        {"time_unit": "min", "variables": variables, "line": line, "constraints": [*constraints], **keys}
    )


@pytest.mark.parametrize(
    ("constraint", "verdict"),
    [
        ("wait(desk) <= 33 s", "met"),
        ("wait(desk) <= 27 s", "missed"),
        ("wait(desk) <= 30 s", "undecided"),
        ("27 s >= wait(desk)", "missed"),
        ("wait(desk) < 0.6 * lead_time", "met"),
        ("wait(desk) + lead_time <= 80 s", "missed"),
        ("percentile(lead_time, 90) <= 2.5", "met"),  # it is ln 10
        ("service_level(desk, 1 min) >= 85%", "missed"),  # it is 1 - exp(-1) / 2
    ],
)
def test_a_target_is_judged_without_being_asked_for(constraint, verdict):
    result = jaxteg.simulate(queue(constraint), **SHORT)
    assert result.targets == (verdict,) and result.to_dict()["results"][0]["constraints"] == {constraint: verdict}
    assert (constraint in result.headline()) == (verdict != "met") and constraint in str(result)


def test_each_link_of_a_chain_and_each_constraint_on_variables_has_its_verdict():
    result = jaxteg.simulate(queue("20 s <= wait(desk) <= 25 s", "work <= 0.45"), {"work": [0.4, 0.5]}, **SHORT)
    assert {text: list(verdicts) for text, verdicts in result.constraints.items()} == {
        "20 s <= wait(desk)": ["missed", "met"],
        "wait(desk) <= 25 s": ["met", "missed"],
        "work <= 0.45": ["met", "missed"],
    }


def test_a_sweep_counts_who_misses_and_names_the_cheapest_that_does_not():
    with pytest.warns(jaxteg.JaxtegWarning, match="the queue before desk grows"):
        result = jaxteg.sweep(
            queue("wait(desk) <= 1 min", minimize="12000 / work"), {"work": [0.4, 0.6, 0.7, 1.2]}, **SHORT
        )
    assert result.targets == ("met", "met", "missed", "missed") and result.cheapest == 1
    assert result.headline().startswith("2 of the 4 designs meet the target; 2 miss wait(desk) <= 1 min. The cheapest")
    assert "at a cost of 20,000" in result.headline()
    limits = [line.get_ydata() for axes in result.plot().axes for line in axes.lines if line.get_linestyle() == "--"]
    assert [set(limit) for limit in limits] == [{1}]


def test_a_close_call_runs_longer():
    far, near = (jaxteg.simulate(queue(f"wait(desk) <= {limit}"), rtol=0.01) for limit in ("1 min", "30.1 s"))
    assert near.cycles[0] > far.cycles[0] and far.targets == ("met",)


def test_a_good_mean_does_not_hide_the_periods_that_miss():
    """Two hours of light load, and one in which each caller waits."""
    calls = [["2 h", "3 per h"], ["1 h", "40 per h"], ["3 h", "3 per h"]]
    line = {"arrivals": "exponential(rate=calls)", "stations": {"desk": {"delay": "2 min"}}}
    each = "each(service_level(desk, 1 min), calls) >= 60%"
    model = jaxteg.load({"time_unit": "min", "calendars": {"calls": calls}, "line": line, "constraints": [each]})
    result = jaxteg.simulate(model, rtol=0.02)
    assert [verdicts[0] for verdicts in result.constraints.values()] == ["met", "missed", "met"]
    assert result.headline().startswith(f"This design misses the target {each} (missed in 1 of 3 periods, at worst")
    assert "from 2 to 3 h" in result.headline()
    limits = result.plot_periods().axes[0].collections[-1].get_segments()
    assert [start[1] for start, _ in limits] == pytest.approx([60] * 3)


def test_a_split_by_period_is_drawn_against_the_limit_on_the_whole():
    result = jaxteg.simulate(queue("wait(desk) <= 33 s", calendars={"day": [[60, 1], [60, 2]]}), by="day", rtol=0.05)
    (axes,) = (axes for axes in result.plot_periods().axes if "ait" in axes.get_title("left"))
    assert [start[1] for start, _ in axes.collections[-1].get_segments()] == pytest.approx([33, 33])


def test_a_design_that_deadlocks_misses():
    net = {"transitions": {"a": 1}, "places": {"p": {"from": "a", "to": "a", "tokens": "n"}}}
    model = jaxteg.load(net | {"variables": {"n": {"min": 0, "max": 1}}, "constraints": ["throughput >= 1"]})
    assert jaxteg.simulate(model, {"n": [0, 1]}).targets == ("missed", "met")


@pytest.mark.parametrize("engine", ["exact", "maxplus"])
def test_a_forced_engine_that_cannot_judge_a_target_still_answers(engine):
    line = {"pallets": 2, "stations": {"a": "exponential(mean=1)", "b": "exponential(mean=1)"}}
    target = {"exact": "percentile(lead_time, 90) <= 9", "maxplus": "during(throughput, day, 1) >= 0.1"}[engine]
    keys = {"line": line, "constraints": [target]} | (
        {"calendars": {"day": [[5, 1], [5, 1]]}} if engine == "maxplus" else {}
    )
    with pytest.warns(jaxteg.JaxtegWarning, match="cannot judge"):
        result = jaxteg.simulate(jaxteg.load(keys), engine=engine)
    assert result["throughput"].mean[0] == pytest.approx(2 / 3, rel=0.01) and result.targets == ("undecided",)


DAY = {"calendars": {"day": [[480, 1], [480, 1]]}}


@pytest.mark.parametrize(
    ("constraint", "verdict", "words"),
    [
        ("((wait(desk))) <= 27 s", "missed", "(it is 30"),
        ("not wait(desk) > 27 s", "missed", "(it is 30"),
        ("lead_time <= wait(desk)", "missed", "(lead_time - wait(desk) is 0.5"),
        ("queue(desk) <= 80% * work", "missed", "(it is 0.5"),
        ("each(wait(desk), day) + each(lead_time, day) <= 80 s", "missed", "in 2 of 2 periods, at worst 9"),
        ("each(wait(desk), day) <= each(lead_time, day)", "met", "meets the target"),
        ("not each(wait(desk), day) > 27 s", "missed", "in 2 of 2 periods, at worst 30"),
    ],
)
def test_any_way_to_write_a_target_is_judged_and_worded(constraint, verdict, words):
    result = jaxteg.simulate(queue(constraint, **DAY), cycles=20_000, warmup=400)
    assert result.targets == (verdict,) and verdict in str(result)
    assert words in result.headline().replace("29.9", "30").replace("0.49", "0.5").replace("89.", "9")


def test_every_part_of_a_constraint_with_or_counts():
    model = queue("(work == 0.4 or work == 0.5) and (work == 0.3 or work == 0.4)")
    (verdicts,) = jaxteg.simulate(model, {"work": [0.3, 0.4, 0.5]}, **SHORT).constraints.values()
    assert verdicts.tolist() == ["missed", "met", "missed"]


def test_a_makespan_is_not_split_by_period_and_is_unknown_if_the_run_is_cut_short():
    model = jaxteg.load({"line": {"orders": 5, "stations": {"a": 2}}, "constraints": ["makespan <= 100"], **DAY})
    assert jaxteg.simulate(model, by="day").targets == ("met",)
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        assert jaxteg.simulate(model, until=5).headline().startswith("This design could not be judged on the target")


def test_of_equal_costs_the_cheapest_has_most_to_spare():
    model = queue("wait(desk) <= 5 min", minimize="max(0.1 + 0.2, work / 1.5) - 0.3")
    result = jaxteg.simulate(model, {"work": [0.45, 0.2, 0.6]}, **SHORT)
    assert result.cheapest == 1


def test_a_ratio_of_rates_does_not_take_the_unit_of_a_rate():
    result = jaxteg.simulate(queue("throughput >= 50 per h"), measures=["throughput(desk) / throughput"], **SHORT)
    assert "throughput(desk) / throughput is 1," in result.headline()


def test_parts_that_avoid_an_overloaded_station_are_not_all_called_late():
    products = {
        "quick": {"share": 0.5, "due": 9, "route": ["saw"]},
        "slow": {"share": 0.5, "due": 9, "route": ["oven"]},
    }
    line = {"arrivals": "exponential(mean=1)", "stations": {"saw": 0.5, "oven": 3}, "products": products}
    with pytest.warns(jaxteg.JaxtegWarning, match="the queue before oven grows"):
        result = jaxteg.simulate(jaxteg.load({"line": line, "constraints": ["on_time >= 50%"]}), **SHORT)
    assert np.isnan([result["on_time"].mean, result["on_time(quick)"].mean]).all() and result.targets == ("missed",)


def test_no_search_or_comparison_takes_an_overloaded_shop_for_one_that_is_on_time():
    saw = {"delay": 1.5, "servers": {"min": 1, "max": 3}}
    line = {"arrivals": "exponential(mean=1)", "stations": {"saw": saw}, "products": {"a": {"due": 12}}}
    model = jaxteg.load({"line": line, "constraints": ["on_time >= 90%"], "minimize": "servers_saw"})
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        assert jaxteg.optimize(model, rtol=0.05).design == {"servers_saw": 2}
        result = jaxteg.compare(model, {"servers_saw": [2, 1]}, **SHORT)
    assert result.verdicts["on_time"][1] == "worse" and np.isnan(result.differences["on_time"].mean[1])
    assert "has no steady state" in " ".join(str(result).split()) and result.cheapest == 0
