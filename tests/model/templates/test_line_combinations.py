"""Random combinations of keys, against SimPy and against the laws that any line obeys."""

import numpy as np
import pytest

import jaxteg
from jaxteg.model.measures import LOSSES, STATES
from scripts.references.random_lines import as_model, distances, lasting_differences, random_line, steady_result

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")

SETTINGS = {"cycles": 1000, "warmup": 300, "replications": 16}


def steady_lines(seeds):
    actual = [(line, result) for line in map(random_line, seeds) if (result := steady_result(line, **SETTINGS))]
    assert len(actual) > len(seeds) / 3
    return actual


def test_random_lines_agree_with_simpy_and_obey_the_laws():
    sizes, keys = [], set()
    for line, result in steady_lines(range(40, 72)):
        keys |= {*line, *(key for station in line["stations"].values() for key in station)}
        actual = distances(line, result, 2500)
        sizes += map(abs, actual.values())
        assert not lasting_differences(line, result, actual, 2500), line
        value = {name: estimate.mean[0] for name, estimate in result.measures.items()}
        for name in line["stations"]:
            assert sum(value[f"{state}({name})"] for state in STATES) == pytest.approx(1, abs=2e-3), line
        is_whole = not any("assembles" in station for station in line["stations"].values())
        if is_whole and not any(value.get(loss) for loss in ("abandoned", "scrapped")):
            assert value["wip"] == pytest.approx(value["throughput"] * value["lead_time"], rel=0.01), line
    assert np.mean(np.array(sizes) < 2.1) > 0.9
    assert keys >= {"scrap", "rework", "batch", "next", "assembles", "patience", "needs", "calendar", "changeover"}


def test_parts_are_conserved_and_the_flat_net_is_the_same(tmp_path):
    open_lines, flattened, balanced = [line for line in map(random_line, range(100, 140)) if "arrivals" in line], 0, 0
    for line in open_lines:
        try:
            model = jaxteg.load(as_model(line))
        except jaxteg.InputError:
            continue
        flattened += 1
        jaxteg.save(model, tmp_path / "flat.yaml", flat=True)
        flat, plain = jaxteg.load(tmp_path / "flat.yaml"), model.unfolded()
        assert "line:" not in (tmp_path / "flat.yaml").read_text()
        assert (flat.transitions, flat.places, flat.output) == (plain.transitions, plain.places, plain.output)
        asked = ["throughput(arrive)", "wip", *LOSSES]
        ours, theirs = (jaxteg.simulate(net, measures=asked, until=3000, replications=16) for net in (model, flat))
        value = {name: ours[name].mean[0] for name in ("throughput", *asked)}
        assert value == pytest.approx({name: theirs[name].mean[0] for name in value}, rel=0.1, abs=0.01)
        if value["wip"] < 15:  # what has arrived and not left is still inside
            left = value["throughput"] + value["throughput(arrive)"] * sum(value[loss] for loss in LOSSES)
            assert 0 <= round((value["throughput(arrive)"] - left) * 3000, 6) <= 60, line
            balanced += 1
    assert flattened > len(open_lines) / 2 and balanced > len(open_lines) / 4


def test_a_station_that_is_unblocked_at_an_instant_competes_for_the_crew_at_that_instant():
    ((line, result),) = steady_lines([197])
    assert abs(distances(line, result, 40_000)["blocked(p)"]) < 3
