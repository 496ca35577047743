"""Time limits, on a clock that goes by the work that is reported and not by this machine's speed."""

import json
from types import SimpleNamespace

import pytest

import jaxteg
import optimizers
from jaxteg.kernels import deadline
from jaxteg.kernels.interface import Meter
from jaxteg.studies.sensitivity import study
from jaxteg.studies.simulate.batches import run_simulation
from scripts.references import long_lines
from tests.nets import covers, ring
from tests.test_cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


@pytest.fixture
def clock(monkeypatch):
    """A second passes with each `firings_per_second`."""
    clock, add = SimpleNamespace(now=0.0, firings_per_second=1e7), Meter.add

    def add_and_tick(meter, firings):
        if meter.deadline.is_set and firings < 2 * clock.firings_per_second:  # larger ones sum up what was counted
            clock.now += firings / clock.firings_per_second
        add(meter, firings)

    monkeypatch.setattr(Meter, "add", add_and_tick)
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


QUESTIONS = {
    "simulate": lambda model, **keys: jaxteg.simulate(model, {"n": 4}, rtol=1e-6, **keys),
    "compare": lambda model, **keys: jaxteg.compare(model, {"n": [4, 5]}, rtol=1e-6, **keys),
    "sweep": lambda model, **keys: jaxteg.sweep(model, {"n": [4, 5]}, rtol=1e-6, **keys),
    "sensitivity": lambda model, **keys: jaxteg.sensitivity(model, {"n": 4}, rtol=1e-6, **keys),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_question_stops_by_its_limit_with_what_it_has(question, clock):
    clock.firings_per_second = 1e8
    result = QUESTIONS[question](ring(["exponential(rate=1)"] * 3), time_limit="5 s", seed=1)
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert content["status"] == "time_limit" and clock.now < 5.5
    assert any("time limit" in warning for warning in result.warnings)


def test_an_estimate_that_is_cut_short_still_covers(clock):
    result = jaxteg.simulate(ring(["exponential(rate=1)"] * 3), {"n": 4}, rtol=1e-6, seed=1, time_limit=5)
    assert result.timed_out and covers(result["cycle_time"], 1.5)


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    model = ring(["exponential(rate=1)"] * 3)
    limited, free = (jaxteg.simulate(model, seed=1, **keys) for keys in ({"time_limit": "1 h"}, {}))
    assert limited.to_dict()["status"] == "done" and limited["cycle_time"].mean == free["cycle_time"].mean


def test_a_descent_that_is_cut_short_gives_a_design_within_the_budget_that_beats_an_even_split(clock):
    clock.firings_per_second = 5e7
    model = jaxteg.load(long_lines.sharing("line20", 190))
    result = optimizers.optimize(model, time_limit=4)
    assert (result.status, sum(result.design.values())) == ("time_limit", 190) and clock.now < 4.4
    designs = {name: [10, slots] for name, slots in result.design.items()}
    even, picked = jaxteg.simulate(model, designs, cycles=20_000, warmup=2000)["throughput"].mean
    assert picked > even


def test_a_search_that_is_stopped_in_its_first_step_counts_that_work(clock):
    clock.firings_per_second = 5e7
    result = optimizers.optimize(jaxteg.load(long_lines.sharing("line20", 190)), time_limit=1)
    assert result.status == "time_limit" and result.firings > 0.5 * clock.firings_per_second


def test_sensitivity_spends_a_short_limit_on_its_estimate_and_loads(clock, monkeypatch):
    def slow_to_compile(*given):
        clock.now = max(clock.now, 5)
        return run_simulation(*given)

    monkeypatch.setattr(study, "run_simulation", slow_to_compile)
    result = jaxteg.sensitivity(jaxteg.load({"line": {"stations": ["exponential(mean=1)", 2]}}), time_limit=10)
    assert result.simulation["throughput"].mean[0] > 0 and result.loads[0] and not result.timed_out


def test_a_selection_that_is_cut_short_gives_a_design_that_meets_the_target(clock):
    clock.firings_per_second = 4e6
    result = optimizers.optimize(jaxteg.load(CASES / "job_shop.yaml"), time_limit=10)
    assert result.status == "time_limit" and not result.guaranteed and clock.now < 11
    assert result.measures["lead_time"].mean < 5


def test_a_limit_too_short_for_any_answer_says_so(run):
    code, _, err = run("simulate", jaxteg.example("kanban"), "--time-limit", "1e-6")
    assert code == 2 and "too short for any answer" in err
    code, out, _ = run("optimize", jaxteg.example("kanban"), "--time-limit", "1e-6")
    assert code == 1 and "The time limit ended before any design could be picked" in out


@pytest.mark.parametrize("limit", ["0", "-3 s", "5 per h", "soon"])
def test_a_limit_that_is_no_time_is_refused(run, limit):
    code, _, err = run("simulate", jaxteg.example("kanban"), f"--time-limit={limit}")
    assert code == 2 and "time" in err and "limit" in err
