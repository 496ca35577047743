import itertools

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
import optimizers
from scripts.references.printed_milp import printed_queue
from tests.algorithm1 import random_net
from tests.nets import place, queue, ring

ARRIVALS, SERVICES = [2.3, 8.8, 1.0, 3.1, 2.6], [3.7, 5.8, 8.0, 8.6]


def paper_queue(services=SERVICES, **keys):
    transitions = {"arr": f"trace({ARRIVALS})", "process": {"delay": f"trace({services})", "servers": "infinite"}}
    places = {
        "next": place("arr", "arr", 1),
        "queue": place("arr", "process"),
        "idle": place("process", "process", "m"),
    }
    return jaxteg.load(
        {"variables": {"m": {"min": 1, "max": 5, "default": 2}}, "transitions": transitions, "places": places, **keys}
    )


def test_table_1_from_the_kernel_and_from_the_milp():
    solved = jaxteg.milp(paper_queue(), events=11, expand=True).solve(start=False)
    for log in (jaxteg.event_log(paper_queue(), events=11, expand=True), solved.log):
        rows = log.rows()
        assert [row["clock"] for row in rows] == pytest.approx(
            [0, 2.3, 2.3, 6, 11.1, 11.1, 12.1, 12.1, 15.2, 16.9, 16.9]
        )
        markings = [
            "".join(str(row["marking"][p]) for p in ("next", "queue", "process_started", "idle")) for row in rows
        ]
        assert markings == ["1002", "1102", "0011", "0002", "1102", "0011", "1101", "0010", "1100", "0101", "0010"]
        assert [row["starts"] for row in rows[:4]] == [["arr"], ["arr", "process_start"], ["process"], []]
    assert solved.verified and solved.status == "optimal"


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_the_milp_has_one_path_and_it_is_the_simulated_one(seed, extras):
    program = jaxteg.milp(jaxteg.load(random_net(np.random.default_rng(seed), 3, extras=extras)), events=5)
    least, most = (program.solve(maximize=maximize, start=False) for maximize in (False, True))
    assert least.verified and most.verified and least.objective == pytest.approx(most.objective, abs=1e-6)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_written_milp_is_solved_by_another_reader(tmp_path, suffix):
    names = {'<b>&"Fräse"': 1, "End\\ + e1": 2}
    program = jaxteg.milp(jaxteg.load({"transitions": names, "places": {"a: b": place(*names, 1)}}), events=4)
    program.write(tmp_path / f"net.{suffix}")
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(tmp_path / f"net.{suffix}"))
    solver.run()
    assert solver.getInfo().objective_function_value == pytest.approx(1 + 2 + 2 + 3)
    assert "started_End____e1_1_0" in (tmp_path / f"net.{suffix}").read_text()


@pytest.mark.parametrize(("limit", "servers"), [(10, 1), (1, 2), (0.1, 3), (0, 3)])
def test_the_fewest_servers_for_a_sample(limit, servers):
    services = [*SERVICES, 1.0]

    def mean_wait(count):
        free, waits = [0.0] * count, []
        for arrival, service in zip(itertools.accumulate(ARRIVALS), services, strict=True):
            waits.append(max(min(free) - arrival, 0))
            free[free.index(min(free))] = arrival + waits[-1] + service
        return np.mean(waits)

    assert servers == next(count for count in range(1, 6) if mean_wait(count) <= limit)
    result = optimizers.optimize(paper_queue(services, constraints=[f"wait(queue) <= {limit}"], minimize="m"), "milp")
    assert result.design == {"m": servers} and "that sample" in result.statement
    assert result.details["sample_measures"]["wait(queue)"] == pytest.approx(mean_wait(servers))


def test_limits_on_size_and_time():
    model = jaxteg.load(jaxteg.example("ggm_queue"))
    with pytest.raises(jaxteg.InputError, match="past the limit of 200,000"):
        jaxteg.milp(model, events=5000)
    assert jaxteg.milp(model, events=40).solve(start=False, time_limit=0.01).status == "time_limit"
    with pytest.raises(jaxteg.InputError, match="reserve"):
        jaxteg.milp(jaxteg.load(jaxteg.example("ciardo_kanban")))


def test_the_tightened_milp_has_the_printed_ones_answer():
    ours = jaxteg.milp(paper_queue([*SERVICES, 1.5]), events=10).solve(start=False)
    assert ours.objective == pytest.approx(printed_queue(ARRIVALS, [*SERVICES, 1.5], 2).solve(60).objective)


@pytest.mark.parametrize("unit", [1e-7, 3.6e9])
def test_the_unit_of_time_does_not_change_the_path(unit):
    model = queue(f"exponential(mean={unit})", {"delay": f"uniform({unit}, {3 * unit})", "servers": 2})
    solved = jaxteg.milp(model, events=8).solve(start=False)
    assert solved.verified and 8 * unit < solved.objective < 99 * unit


def test_an_error_of_the_solver_is_not_a_time_limit(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: highspy.HighsModelStatus.kSolveError)
    model = ring([1, 1], minimize="n", constraints=["cycle_time <= 1.5"])
    assert jaxteg.milp(model, events=3).solve().status == "error"
    assert "failed with an error" in optimizers.optimize(model, "milp").statement
