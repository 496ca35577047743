import json
from pathlib import Path

import numpy as np
import pytest

import jaxteg
from scripts.references import lines
from scripts.references.comparisons import CONTRASTS, ONE_MORE_PALLET, ring
from scripts.studies.calibrate_differences import counted, firings_saved

NAMED = {contrast.name: contrast for contrast in CONTRASTS}
QUEUE = {
    "constants": {"demand": 0.5},
    "variables": {"rate": {"values": [1, 2]}},
    "transitions": {"arrive": "exponential(rate=demand)", "serve": "exponential(rate=rate)"},
    "places": {"queue": {"from": "arrive", "to": "serve"}},
}


def pallets(**keys):
    return jaxteg.load(ring("n") | {"variables": {"n": {"min": 0, "max": 9, "default": 4}}} | keys)


@pytest.mark.parametrize("name", ["Eight numbers of pallets", "The same pallets, placed otherwise"])
def test_all_intervals_cover_together_and_no_verdict_is_false(name):
    covering, right = np.sum([counted(NAMED[name], seed) for seed in range(40)], 0)
    assert covering >= 35 and right >= 38


def test_one_more_pallet_takes_under_a_tenth_of_the_firings_of_independent_runs():
    paired, apart = np.sum([firings_saved(ONE_MORE_PALLET, seed) for seed in range(4)], 0)
    assert paired < apart / 10


def test_each_difference_is_known_to_the_precision_asked_and_is_the_values_less_the_first():
    result = jaxteg.compare(pallets(), {"n": [4, 5, 2]}, rtol=0.02)
    difference = result.differences["cycle_time"]
    assert difference.mean == pytest.approx(result["cycle_time"].mean - result["cycle_time"].mean[0])
    assert difference.mean == pytest.approx([0, -0.1, 0.5], rel=0.03)
    assert ((difference.high - difference.low) / 2 <= 0.02 * abs(difference.mean)).all()
    assert (result.names, result.verdict) == (("n=4", "n=5", "n=2"), ["baseline", "better", "worse"])


def test_more_scenarios_widen_each_interval():
    def width(counts):
        difference = jaxteg.compare(pallets(), {"n": counts}, cycles=256, warmup=64).differences["throughput"][1]
        return difference.high - difference.low

    assert 1.2 < width([4, 5, 6, 7, 8, 9, 1, 2, 3]) / width([4, 5]) < 1.4


def test_the_negligible_size_is_stated_and_can_be_set():
    result = jaxteg.compare(pallets(), {"n": [8, 9]}, negligible="5%")
    assert result.verdict[1] == "no difference" and result.negligible["throughput"][1] == pytest.approx(0.04, rel=0.03)
    assert "no difference beyond 0.04 in the throughput" in result.headline()


def test_designs_that_ran_alike_are_not_claimed_to_be_equal():
    difference = jaxteg.compare(pallets(), {"a": {}, "b": {"n": 4}}, cycles=100, warmup=0).differences["throughput"][1]
    assert difference.low < difference.mean == 0 < difference.high


def test_a_scenario_that_deadlocks_is_a_row_and_the_others_still_compare():
    result = jaxteg.compare(pallets(), {"today": {}, "none": {"n": 0}, "more": {"n": 5}})
    assert result.verdict == ["baseline", "deadlock", "better"] and '"none" deadlocks' in str(result)
    assert result.to_dict()["results"][1]["differences"]["throughput"]["mean"] is None
    with pytest.warns(jaxteg.JaxtegWarning, match='"none" deadlocks, so the others are compared with "today"'):
        result = jaxteg.compare(pallets(), {"none": {"n": 0}, "today": {}, "more": {"n": 5}})
    assert result.verdict == ["deadlock", "baseline", "better"]


def test_an_overloaded_scenario_is_worse_although_it_makes_more():
    scenarios = {"today": {}, "boom": {"demand": 1.5}, "faster": {"rate": 2}}
    model = jaxteg.load(QUEUE | {"scenarios": scenarios, "constraints": ["wait(queue) <= 0.5"]})
    with pytest.warns(jaxteg.JaxtegWarning, match='in "boom".*grows without limit'):
        result = jaxteg.compare(model)
    assert result.verdict == ["baseline", "worse", "better"] and result.targets == ("missed", "missed", "met")
    assert result.verdicts["throughput"] == ["baseline", "better", "no difference"]
    assert result.differences["wait(queue)"].mean[2] == pytest.approx(1 / 6 - 1, rel=0.05)
    assert [row["design"]["demand"] for row in result.rows()] == [0.5, 1.5, 0.5]


def test_the_objective_decides_and_counts_the_price():
    result = jaxteg.compare(pallets(minimize="cycle_time + 0.2 * n"), {"n": [4, 5]})
    assert result.verdict[1] == "worse" and result.verdicts["throughput"][1] == "better"
    assert result.differences["objective"].mean[1] == pytest.approx(0.1, rel=0.06)
    assert "But the cycle time and the throughput are better" in result.headline()


def test_a_measure_with_no_better_side_is_higher_or_lower():
    result = jaxteg.compare(pallets(), {"n": [4, 5]}, measures="utilization(a)")
    assert result.verdict[1] == "higher"


def test_a_random_scenario_against_one_without_randomness():
    keys = {"constants": {"cv": 0}, "transitions": {"a": "1 - cv + cv * exponential(mean=1)", "b": 1}}
    places = {"p": {"from": "a", "to": "b"}, "q": {"from": "b", "to": "a", "tokens": 2}}
    difference = jaxteg.compare(jaxteg.load(keys | {"places": places}), {"cv": [0, 1]}).differences["cycle_time"][1]
    assert difference.low < np.exp(-1) < difference.high and difference.high - difference.low < 0.04


def test_choices_compare_on_common_draws():
    options = {"slow": {"constants": {"t": 1}}, "quick": {"constants": {"t": 0.5}}}
    keys = {"transitions": {"a": "exponential(mean=t)"}, "choices": {"tool": options}}
    result = jaxteg.compare(jaxteg.load(keys | {"scenarios": {"old": {}, "new": {"tool": "quick"}}}))
    assert result.differences["cycle_time"].mean[1] == pytest.approx(-result["cycle_time"].mean[0] / 2)


def test_the_command_takes_a_table_with_names_and_constants_and_reads_its_own_output(run):
    Path("pair.json").write_text(json.dumps(lines.PAIR | {"constants": {"x": 1}}))
    Path("plans.csv").write_text("Name;x\ntoday;2\n=more room;5\n")
    code, out, _ = run("compare", "pair.json", "--designs", "plans.csv", "--json", "--output", "found.csv")
    today, more = json.loads(out)["results"]
    assert code == 0 and (more["name"], more["design"], more["verdict"]) == ("=more room", {"x": 5}, "better")
    assert more["differences"]["throughput"]["mean"] == pytest.approx(1 / 5 - 1 / 8, rel=0.06)
    assert more["differences"].keys() == more["measures"].keys() and today["differences"]["wip"]["high"] == 0
    _, out, _ = run("simulate", "pair.json", "--designs", "found.csv", "--cycles", 10, "--json")
    assert [(row["name"], row["design"]["x"]) for row in json.loads(out)["results"]] == [
        ("today", 2),
        ("=more room", 5),
    ]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,demand\na,20/h\nb,30/h\nTotal,50/h", 'plans.csv:4: the row "Total" seems to sum up'),
        ("name,demand [min]\na,2\nb,3", 'column "demand [min]": the unit "min" is that of a time, but a rate'),
        ("name,demand\na,1\na,2", 'plans.csv: two designs have the name "a"'),
        ("name,demnd\na,1\nb,2", 'Did you mean "demand"'),
    ],
)
def test_a_bad_table_of_scenarios_is_refused(run, table, message):
    Path("m.json").write_text(json.dumps(QUEUE | {"time_unit": "min", "constants": {"demand": "30 / h"}}))
    Path("plans.csv").write_text(table)
    code, _, err = run("compare", "m.json", "--designs", "plans.csv")
    assert code == 2 and message in err


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ("{today: {}, more: {demnd: 1}}", 'scenario "more" sets "demnd", which is not .*Did you mean "demand"'),
        ("{today: {}, more: 3}", 'scenario "more" must be a mapping'),
        ("{today: {}, more: {rate: [1, 2]}}", '"rate" in scenario "more": expected a number'),
        ("{today: {}, more: {demand: -1}}", 'scenario "more": .*-1'),
        ("{today: {}, more: {rate: 1.5}}", 'scenario "more": variable "rate" is 1.5'),
        ("{today: {}}", "needs two or more scenarios"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(run, scenarios, message):
    Path("m.yaml").write_text(
        "".join(f"{key}: {json.dumps(section)}\n" for key, section in QUEUE.items()) + f"scenarios: {scenarios}"
    )
    with pytest.raises(jaxteg.InputError, match=f"m.yaml:5: .*{message}"):
        jaxteg.compare(jaxteg.load("m.yaml"))


def test_names_must_differ_and_a_value_that_every_scenario_overrides_is_not_ignored_in_silence():
    with pytest.raises(jaxteg.InputError, match='two designs have the name "a"'):
        jaxteg.compare(pallets(), {"name": ["a", "a"], "n": [1, 2]})
    with pytest.warns(jaxteg.JaxtegWarning, match='every scenario sets "n"'):
        jaxteg.compare(pallets(scenarios={"a": {"n": 1}, "b": {"n": 2}}).with_values(n=3))


@pytest.mark.parametrize("suffix", ["yaml", "json", "pnml"])
def test_scenarios_are_saved_and_leave_the_hash_alone(tmp_path, suffix):
    model = pallets(scenarios={"today": None, "more": {"n": 5}})
    jaxteg.save(model, tmp_path / f"m.{suffix}")
    saved = jaxteg.load(tmp_path / f"m.{suffix}").scenarios
    assert {name: {n: float(v) for n, v in scenario.settings.items()} for name, scenario in saved.items()} == {
        "today": {},
        "more": {"n": 5},
    }
    assert model.fingerprint == pallets().fingerprint


def test_the_cycle_time_is_printed_where_the_throughput_has_no_verdict():
    model = jaxteg.load(jaxteg.example("inventory"))
    name, variable = next(iter(model.variables.items()))
    designs = {name: [variable.default, variable.default + 1]}
    result = jaxteg.compare(model, designs, measures="cycle_time", cycles=100)
    assert "throughput" not in result.verdicts and "Cycle time" in str(result)
