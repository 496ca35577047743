"""What a result leads with, and the words and units that it uses. Constant times make every figure known."""

import html
import re

import numpy as np
import pytest

import jaxteg
from jaxteg.formats.examples import example_files
from jaxteg.model.space.designs import describe

SCENARIOS = {"today": {}, "machine": {"m": 2}, "tools": {"tooled": 1}}  # 60, 100 and 80 parts an hour


def investment(target, scenarios=SCENARIOS):
    stations = {"saw": "36 s", "mill": {"delay": "60 s - 15 s * tooled", "servers": "m", "buffer": 2}}
    return jaxteg.load(
        {
            "time_unit": "min",
            "variables": {"m": {"min": 1, "max": 2}, "tooled": {"min": 0, "max": 1}},
            "line": {"stations": stations},
            "constraints": [f"throughput >= {target}"] if target else [],
            "minimize": "180000 * (m - 1) + 60000 * tooled",
            "scenarios": scenarios,
        }
    )


def text_of_report(result, folder):
    """What a reader can see or unfold, but for the settings that repeat the result."""
    result.report(file := folder / "report.html")
    page = file.read_text("utf-8").partition("<body>")[2].partition("How to repeat this")[0]
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


@pytest.mark.parametrize(
    ("target", "cheapest", "lead"),
    [
        ("50 per h", "today", '"today" is the cheapest scenario that meets the target, at a cost of 0.'),
        ("75 per h", "tools", '"tools" is the cheapest scenario that meets the target, at a cost of 60,000: the'),
        ("90 per h", "machine", '"machine" is the cheapest scenario that meets the target, at a cost of 180,000'),
        ("120 per h", None, 'No scenario meets the target. "tools" gives the most for its money: +3.3 per h in the'),
    ],
)
def test_a_comparison_leads_with_the_cheapest_scenario_that_meets_the_target(target, cheapest, lead):
    result = jaxteg.compare(investment(target))
    assert result.headline().startswith(lead) and result.to_dict()["cheapest"] == cheapest
    assert "objective" not in str(result).lower() and "180,000" in str(result)


def test_the_gain_for_the_money_is_the_change_over_what_is_spent():
    result = jaxteg.compare(investment(None))
    assert 60 * result.gain_per_cost["throughput"].mean == pytest.approx(
        [np.nan, 40 / 18e4, 20 / 6e4], 1e-3, nan_ok=True
    )
    assert result.costs.tolist() == [0, 180_000, 60_000] and '"tools" gives the most for its money' in result.headline()


def test_a_frontier_shows_the_target_the_other_measures_and_each_purchase(tmp_path):
    """With n pallets the throughput is n / (n + 1) a minute, and the lead time n + 1 minutes."""
    line = {"pallets": {"min": 1, "max": 4}, "stations": ["exponential(mean=1)"] * 2}
    question = {"constraints": ["throughput >= 43 per h"], "minimize": "15000 * pallets + lead_time"}
    result = jaxteg.frontier(jaxteg.load({"time_unit": "min", "line": line, **question}), rtol=0.01, tolerance=0.01)
    assert result.headline().startswith(
        "The target throughput >= 43 per h is first met at a cost of 45,000, with 3 pallets."
    )
    assert result.measures["lead_time"].mean == pytest.approx([2, 3, 4, 5], rel=0.02)
    assert str(result).count("+1 pallet") == 3 and result.plot_measures().axes[0].get_title("left") == "Lead time [min]"
    assert [line.get_ydata()[0] for line in result.plot().axes[0].lines if line.get_label() == "target"] == [
        pytest.approx(43)
    ]
    assert "At a cost of 45,000" in text_of_report(result, tmp_path)


@pytest.mark.parametrize(
    ("target", "shown"),
    [
        ("1000 per day", "1440 per day"),
        ("0.01 / s", "0.0167 per s"),
        ("0.5", "1 per min"),
        ("5000 per week", "10,100 per week"),
    ],
)
def test_a_figure_has_the_unit_of_its_target(target, shown):
    result = jaxteg.simulate(investment(target))
    assert f"throughput is {shown}" in result.headline()
    assert set(re.findall(r"\d (per \w+)", str(result) + str(jaxteg.analyze(investment(target))))) == {
        shown.partition(" ")[2]
    }


def test_fifty_buffers_are_a_picture_and_a_table(tmp_path):
    stations = {f"OP{10 * n}": "uniform(0.5, 1.5)" for n in range(1, 52)}
    line = {"stations": stations, "buffer": {"min": 0, "max": 9, "default": 2}}
    model = jaxteg.load({"line": line, "constraints": ["total_buffer <= 120"], "maximize": "throughput"})
    result = jaxteg.optimize(model, "gradient", steps=30, rtol=0.02)
    total, text = sum(result.design.values()), text_of_report(result, tmp_path)
    assert (
        result.headline().startswith(f"Choose {total} slots in all, as listed below.") and len(result.headline()) < 300
    )
    assert "buffer_OP" not in text + str(result) and max(map(len, str(result).splitlines())) <= 100
    for name, slots in result.design.items():
        station = name.removeprefix("buffer_")
        assert re.search(rf"Slots before {station}\s+2\s+{slots}\s", text)
        assert re.search(rf"\b{station} +{slots}\b", str(result))


def test_scenarios_without_names_are_shown_in_words_and_keep_their_keys():
    model = jaxteg.load({"line": {"stations": ["exponential(mean=1)"] * 2, "buffer": {"min": 0, "max": 3}}})
    result = jaxteg.compare(model, {"buffer_m2": [0, 3]}, cycles=500)
    assert result.names == tuple(map(describe, result.designs)) and "buffer_m2" not in str(result)
    assert result.headline().startswith('"3 slots before m2" is better than "0 slots before m2"')


@pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")
@pytest.mark.parametrize(
    "name", [name for name, file in example_files().items() if "\nline:" in file.read_text("utf-8")]
)
def test_no_example_shows_a_name_that_its_line_made_up(name):
    model = jaxteg.load(jaxteg.example(name))
    result, written = (
        jaxteg.simulate(model, cycles=50, warmup=10, replications=4),
        jaxteg.example(name).read_text("utf-8"),
    )
    made_up = {word for one in model.structures for word in (*one.line.places, *one.line.declarations) if "_" in word}
    made_up -= set(model.structures[0].line.resources) | set(
        re.findall(r"\w+", written.partition("\nconstraints:")[2].partition("\nm")[0])
    )
    shown = " ".join([result.headline(), str(result), *result.warnings, str(jaxteg.analyze(model))])
    assert made_up and not made_up & set(re.findall(r"\w+", shown))


def test_a_report_tells_its_progress(tmp_path):
    shares = []
    jaxteg.simulate(investment("50 per h")).report(tmp_path / "report.html", lambda _, share: shares.append(share))
    assert len(shares) > 5 and shares == sorted(shares) and shares[-1] == 1


def test_a_picture_that_would_hold_a_report_up_says_how_to_get_it(tmp_path):
    model = jaxteg.load({"line": {"stations": ["uniform(0.5, 1.5)"] * 12, "buffer": 2}})
    result = jaxteg.simulate(model, cycles=64, warmup=20_000, replications=16)
    assert "The command jaxteg sensitivity ranks what could be bought" in text_of_report(result, tmp_path)
    assert result.plot_warmup().axes[0].lines[0].get_xdata()[-1] == pytest.approx(40_000, rel=0.01)


def test_a_shop_whose_rule_is_a_choice_has_a_report_and_purchases(tmp_path):
    """At this load the mean wait is 1 in M/M/1, and 1/15 in M/M/2, in any order that ignores the work."""
    line = {"arrivals": "exponential(mean=2)", "dispatch": {"values": ["fifo", "lifo"]}, "products": ["a", "b"]}
    model = jaxteg.load({"line": line | {"stations": {"saw": "exponential(mean=1)"}}})
    gains = {gain.text: gain for gain in jaxteg.sensitivity(model, {"dispatch": "lifo"}, cycles=2000).purchases[0]}
    assert gains["one more machine at saw"].changes["lead_time"].mean == pytest.approx(1 / 15 - 1, abs=0.05)
    text = text_of_report(jaxteg.compare(model, {"dispatch": ["fifo", "lifo"]}, cycles=500), tmp_path)
    assert "Watch it run" in text and "The best single purchase" in text


def test_a_roster_is_set_against_the_period_that_today_misses_most():
    staff = {
        "period": 4,
        "shifts": {
            name: {"hours": [hours], "count": {"min": 1, "max": 6, "default": 2}}
            for name, hours in {"early": [0, 2], "late": [2, 4]}.items()
        },
    }
    line = {
        "arrivals": "exponential(rate=calls)",
        "stations": {"desk": {"delay": "exponential(mean=0.1)", "servers": "staff", "patience": 0.2}},
    }
    target = "each(service_level(desk, 0.02), calls) >= 80%"
    model = jaxteg.load(
        {
            "time_unit": "h",
            "calendars": {"calls": [[2, 6], [2, 25]], "staff": staff},
            "line": line,
            "constraints": [target],
            "minimize": "total_staff",
        }
    )
    headline = jaxteg.optimize(model, rtol=0.02).headline()
    assert "from 2 to 4 h rises from" in headline and headline.endswith(f"With the defaults it misses {target}.")


def test_a_pick_that_is_overloaded_says_so_in_its_headline():
    line = {"arrivals": "exponential(mean=2)", "stations": {"saw": {"delay": 3, "servers": {"min": 1, "max": 2}}}}
    with pytest.warns(jaxteg.JaxtegWarning, match="grows without limit"):
        result = jaxteg.optimize(jaxteg.load({"line": line, "minimize": "servers_saw"}), rtol=0.05)
    assert result.overloaded and "It is overloaded" in result.headline()
