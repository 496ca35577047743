from itertools import pairwise

import numpy as np
import pytest

import jaxteg
from jaxteg.studies.sample_path.timeline import Timeline

FAILING = {"mtbf": 9, "mttr": 2}
LINES = {
    "failures and blocking": {"stations": {"a": {"delay": 1, **FAILING}, "b": {"delay": "uniform(1, 2)", "buffer": 0}}},
    "set-ups on two machines": {
        "products": {"x": "50%", "y": "50%"},
        "stations": {
            "a": {"delay": "exponential(mean=2)", "servers": 2, "changeover": 0.5, **FAILING},
            "b": {"delay": 1.3, "buffer": 1},
        },
    },
    "shifts": {"stations": {"a": {"delay": 1.7, "calendar": "day", **FAILING}, "b": {"delay": 3, "buffer": 1}}},
    "stops at fixed times": {
        "stations": {
            "a": {
                "delay": "uniform(1, 3)",
                "servers": 2,
                "downtime": {"wash": {"every": 9, "takes": 2, "clock": "calendar"}},
            },
            "b": {"delay": 1.5, "buffer": 1},
        }
    },
    "kanbans": {"stations": {"a": {"delay": "exponential(mean=1)", "kanbans": 1}, "b": {"delay": 1.5, "kanbans": 2}}},
}


def shares(rows, name, end, servers=1):
    spans = [span for track in rows[name] for span in track]
    return {
        state: sum(s.end - s.start for s in spans if s.state == state) / end / servers
        for state in {s.state for s in spans}
    }


@pytest.mark.parametrize("name", LINES)
def test_the_chart_of_a_long_run_has_the_shares_that_simulate_gives(name):
    calendars = {"calendars": {"day": [[8, 1], [4, 0]]}} if name == "shifts" else {}
    model = jaxteg.load(calendars | {"line": LINES[name]}).measuring(["blocked(a)"])
    log, expected = jaxteg.event_log(model, events=30_000), jaxteg.simulate(model, rtol=0.02)
    rows, servers = Timeline(log).rows, LINES[name]["stations"]["a"].get("servers", 1)
    actual = shares(rows, "a", log.end, servers)
    for state in ("working", "down", "setup", "blocked"):
        assert actual.get(state, 0) == pytest.approx(expected[f"{state}(a)"].mean[0], abs=0.02), state
    assert actual["blocked"] > 0.05 and len(rows["a"]) == servers
    for track in rows["a"]:
        assert all(earlier.end <= later.start + 1e-6 for earlier, later in pairwise(track))


@pytest.mark.parametrize("settings", [{}, {"replication": 3, "seed": 2, "until": 1e6}])
def test_a_firing_less_its_repairs_is_exactly_its_work(settings):
    delay = "failing(failing(2, uptime=uniform(3, 9), repair=0.5), uptime=exponential(mean=7), repair=uniform(1, 2))"
    log = jaxteg.event_log(jaxteg.load({"transitions": {"a": delay}}), events=300, **settings)
    (track,) = Timeline(log).rows["a"]
    worked = np.cumsum([(span.end - span.start) * (span.state == "working") for span in track])
    ends = [firing.due for firing in log.firings if firing.finished_in is not None]
    assert np.interp(ends, [span.end for span in track], worked) == pytest.approx(2 * np.arange(1, 301), rel=1e-5)


def test_a_paused_firing_is_not_drawn_as_work():
    model = jaxteg.load({"calendars": {"day": [[2, 1], [5, 0]]}, "transitions": {"a": {"delay": 3, "speed": "day"}}})
    (track,) = Timeline(jaxteg.event_log(model, events=4)).rows["a"]
    assert [span[:3] for span in track[:3]] == [("working", 0, 2), ("off", 2, 7), ("working", 7, 8)]
