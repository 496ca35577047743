import pytest

import jaxteg
from scripts.references.exact import flow_line_throughput
from tests.nets import covers, kanban

EXPONENTIAL = ["exponential(rate=1)"] * 3


def throughput(design=None, **line):
    return jaxteg.simulate(jaxteg.load({"line": line}), design, rtol=0.003)["throughput"]


def test_blocking_after_service_equals_the_markov_chain():
    stations = [{"delay": f"exponential(rate={rate})"} for rate in (2, 3, 4)]
    actual = throughput({"buffer_m2": [0, 3], "buffer_m3": [0, 1]}, stations=stations, buffer={"min": 0})
    assert covers(actual, [flow_line_throughput(2, 3, 4, 1, 1), flow_line_throughput(2, 3, 4, 4, 2)])


def test_blocking_before_service_makes_the_m_m_1_k_queue():
    assert covers(throughput(stations=EXPONENTIAL[:2], buffer=2, blocking="before"), 3 / 4)


@pytest.mark.parametrize("control", [{"conwip": 4}, {"pallets": 4}, {"pallets": 4, "buffer": 3}])
def test_conwip_and_pallets_make_a_ring(control):
    assert covers(throughput(stations=EXPONENTIAL, **control), 4 / 6)


def test_pallets_spill_into_later_stations_until_the_line_is_full():
    model = jaxteg.load({"line": {"stations": [1, 1, 1], "buffer": 1, "pallets": {"min": 1}}})
    result = jaxteg.simulate(model, {"pallets": [1, 2, 3, 5, 7]})
    assert result["cycle_time"].mean[:4] == pytest.approx([3, 1.5, 1, 1]) and result.status[4] == "deadlock"


def test_kanbans_give_xies_line():
    delays = [10, "exponential(mean=10)", "uniform(5, 15)", "erlang(k=2, mean=8)"]
    stations = {
        f"machine{i + 1}": {"delay": delay, "kanbans": k}
        for i, (delay, k) in enumerate(zip(delays, (1, 4, 2, 1), strict=True))
    }
    line, net = jaxteg.load({"line": {"stations": stations}}), kanban().with_values(k2=4, k3=2)
    assert (
        len({jaxteg.simulate(model, cycles=300, warmup=0)["cycle_time"].mean[0].round(4) for model in (line, net)}) == 1
    )


def test_a_machine_that_fails_and_a_line_with_arrivals():
    assert covers(throughput(stations=[2], uptime="exponential(mean=40)", repair=10), 0.4)
    assert covers(throughput(stations=EXPONENTIAL, when_full="wait", arrivals="exponential(rate=0.3)", buffer=1), 0.3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"stations": []}, "no `stations`"),
        ({"stations": [1, {"delay": 1, "bufer": 2}]}, 'Did you mean "buffer"'),
        ({"stations": [1, {"delay": 1, "buffer": -1}]}, '"m2": buffer is -1'),
        ({"stations": [{"delay": 1, "buffer": 2}, 1]}, "first station"),
        ({"stations": [1, 1], "uptime": 5}, "both `uptime` and `repair`"),
        ({"stations": [1, 1], "pallets": 2, "conwip": 2}, "closed"),
    ],
)
def test_bad_lines_are_refused(line, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.load({"line": line})
