"""A replay's counts, averaged over a long log, against the kernel's own measures of the same run."""

import numpy as np
import pytest

import jaxteg
from jaxteg.studies.sample_path.scene import scene_of
from jaxteg.studies.sample_path.timeline import Timeline

UNTIL = 1500
BUSY = {"delay": "exponential(mean=1.6)", "servers": 2}
OPEN = {"arrivals": "exponential(mean=1)"}
LINES = {
    "kanbans": {"stations": {"a": "uniform(0.5, 1.2)", "b": BUSY}, "kanbans": 3},
    "scrap and a batch": {
        "stations": {"a": {"delay": 0.7, "scrap": 0.1}, "b": {"delay": "uniform(1, 4)", "batch": 3, "buffer": 4}}
    },
    "patience and a crew": OPEN
    | {
        "resources": {"crew": 2},
        "stations": {"a": {"delay": 0.3, "needs": "crew"}, "b": BUSY | {"patience": 2, "needs": "crew"}},
    },
    "shifts": OPEN | {"stations": {"a": 0.2, "b": {"delay": "exponential(mean=0.5)", "calendar": "open"}}},
    "head counts": OPEN | {"stations": {"a": 0.2, "b": BUSY | {"servers": "open + 1.5"}}},
    "a short batch": OPEN | {"stations": {"a": 0.2, "b": {"delay": 2, "batch": 4, "batch_timeout": 2}}},
    "routes": OPEN
    | {
        "stations": {"a": 0.3, "b": BUSY},
        "products": {"x": {"share": 0.4, "route": ["a", "b", "a"]}, "y": {"share": 0.6, "route": ["b"]}},
    },
}


@pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")
@pytest.mark.parametrize("name", LINES)
def test_the_counts_of_a_replay_average_to_the_measures_of_its_run(name):
    model = jaxteg.load({"calendars": {"open": [[30, 1], [10, 0]]}, "line": LINES[name]}).measuring(["blocked("])
    scene = scene_of(Timeline(jaxteg.event_log(model, events=50_000, until=UNTIL)))
    run, times = jaxteg.simulate(model, until=UNTIL, replications=1, engine="event"), np.linspace(0, UNTIL - 5, 200_001)
    station = scene.stations[1]
    assert station.waiting.at(times).mean() == pytest.approx(run["queue(b)"].mean[0], rel=0.01)
    assert scene.counters["finished"].at(times[-1:])[0] == pytest.approx(UNTIL * run["throughput"].mean[0], rel=0.01)
    working = station.states["working", ""].at(times)
    machines = np.maximum(station.machines.at(times), working)
    assert working.mean() / machines.mean() == pytest.approx(run["working(b)"].mean[0], rel=0.01)
    assert station.is_off.at(times).mean() == pytest.approx(run["off(b)"].mean[0], abs=0.005)
    for words, count in scene.counters.items():
        if words in ("scrapped", "abandoned"):
            gone = count.at(times[-1:])[0]
            assert gone / (gone + scene.counters["finished"].at(times[-1:])[0]) == pytest.approx(
                run[words].mean[0], rel=0.05
            )
    if "crew" in name:
        assert scene.counters["crew in use"].at(times).mean() == pytest.approx(
            2 * run["utilization(crew)"].mean[0], rel=0.01
        )
