"""`analyze` and `sensitivity` on lines."""

import json

import pytest

import jaxteg
from scripts.references import lines, services
from tests.nets import covers


def gains(model, **settings):
    result = jaxteg.sensitivity(model, **settings)
    return result, {gain.text: gain.changes for gain in result.purchases[0]}


def test_loads_follow_the_traffic_equations():
    stations = {
        "frame": {"delay": "6 min", "servers": 2, "scrap": "20%", "needs": "crew"},
        "motor": {"delays": {"p": 1, "q": 3}, "changeover": 4, "mtbf": "1 h", "mttr": "15 min"},
        "join": {"delay": 8, "batch": 4, "assembles": ["frame", "motor"], "calendar": "day"},
        "test": {"delay": 1, "rework": "50%", "needs": "crew"},
    }
    line = {"stations": stations, "products": ["p", "q"], "resources": {"crew": 2}, "conwip": 9}
    analysis = jaxteg.analyze(jaxteg.load({"time_unit": "min", "calendars": {"day": [[8, 1], [16, 0]]}, "line": line}))
    content = analysis.to_dict()
    capacities = {name: row["capacity"] for name, row in (content["stations"] | content["resources"]).items()}
    assert capacities == pytest.approx(
        {"frame": 2 / 7.5, "motor": 1 / 4.5, "join": 1 / 6, "test": 0.5, "crew": 2 / 9.5}
    )
    assert content["bottleneck"] == "join" and content["stations"]["test"]["load"] == pytest.approx(1 / 3)
    assert "The bottleneck is join: it allows a throughput of at most 10 per h." in repr(analysis)


def test_the_net_is_behind_a_flag(run, tmp_path):
    (tmp_path / "m.yaml").write_text("line: {arrivals: 2, stations: [1, 2.5], conwip: 3}")
    plain = run("analyze", "m.yaml")[1]
    assert "load it to 125%, so it cannot keep up" in " ".join(plain.split()) and "Place invariants" not in plain
    assert "Place invariants" in run("analyze", "m.yaml", "--details")[1]
    assert json.loads(run("analyze", "m.yaml", "--json")[1])["place_invariants"]


def test_purchases_on_the_max_plus_kernel_equal_the_markov_chain():
    result, actual = gains(jaxteg.load(lines.PAIR | {"time_unit": "min", "constants": {"x": 1}}), cycles=2000)
    faster = 1 - 0.1 * 0.9**3 / (1 - 0.9**4)  # M/M/1/3 at a load of 0.9
    assert covers(actual["one more slot before b"]["throughput"], 0.05)
    assert covers(actual["10% less work at b"]["throughput"], faster - 0.75)
    assert next(iter(actual)).startswith("one more machine") and result.transitions["a"]["ipa"].mean[0] > 0.4
    assert "one more slot before b" in repr(result) and "per h" in repr(result) and "ipa" not in repr(result)
    assert result.to_dict()["purchases"][0]["key"] == "servers" and "purchase" in set(result.to_frame()["kind"])


def test_purchases_on_the_event_kernel_include_repairs():
    station = {"delay": 1, "mtbf": 10, "mttr": 5, "scrap": "10%", "calendar": "always"}
    spec = {"line": {"stations": {"a": station}}, "calendars": {"always": [[8, 1]]}}
    result, actual = gains(jaxteg.load(spec), cycles=2000)
    assert list(actual) == ["one more machine at a", "10% less work at a", "10% less repair time at a"]
    assert covers(actual["10% less repair time at a"]["throughput"], 0.9 / 1.45 - 0.9 / 1.5) and not result.transitions


def test_where_all_arrivals_get_through_purchases_are_ranked_by_lead_time():
    line = {"arrivals": "exponential(rate=1.5)", "stations": {"a": {"delay": "exponential(mean=1)", "servers": 2}}}
    result, actual = gains(jaxteg.load({"line": line}), cycles=4000)
    saved = services.erlang_c(2, 1.5) / 0.5 - services.erlang_c(3, 1.5) / 1.5
    assert covers(actual["one more machine at a"]["lead_time"], -saved)
    assert "one more machine at a" in result.headline() and "lead time" in result.headline()


def test_one_replication_gives_intervals_and_rounding_is_no_gain():
    stations = {"a": {"delay": "exponential(mean=0.7)", "scrap": "2%"}, "b": {"delay": 0.01, "batch": 3}}
    _, actual = gains(jaxteg.load({"line": {"stations": stations}}), cycles=20_000, replications=1)
    faster = actual["10% less work at a"]["throughput"]
    assert covers(faster, 1.4 / 0.9 - 1.4) and faster.low > 0.15
    assert actual["one more machine at b"]["throughput"].mean == 0
