"""The final estimate has the last word. To see that, the search is given runs that lie to it."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxteg
import optimizers
from optimizers.selection import round as rounds
from optimizers.shared import feasibility, observe
from scripts.references.families import FAMILIES
from tests.nets import place, queue, ring

EXPONENTIAL = ["exponential(rate=1)"] * 3  # the cycle time with n tokens is (n + 2) / n
TESTS = Path(__file__).parents[2]


@pytest.fixture
def flatter(monkeypatch):
    """Makes the cycle time look like 1 at the given `n`."""

    def flatter(*values):
        def lying(problem, designs, *args):
            seen = observe.observe(problem, designs, *args)
            seen.measures["cycle_time"].sample.mean[np.isin(designs["n"], values)] = 1.0
            return seen

        for module in (rounds, feasibility):
            monkeypatch.setattr(module, "observe", lying)

    return flatter


@pytest.mark.parametrize("method", ["sequential", "genetic"])
def test_a_pick_that_misses_its_limit_is_overruled_and_the_search_goes_on(flatter, method):
    flatter(4)
    model = ring(EXPONENTIAL, constraints=["cycle_time <= 1.45"], minimize="n")
    assert optimizers.optimize(model, method, rtol=0.005).design == {"n": 5}


def test_if_every_pick_is_overruled_there_is_no_answer(flatter):
    flatter(*range(1, 9))
    result = optimizers.optimize(ring(EXPONENTIAL, constraints=["cycle_time <= 1.1"], minimize="n"), rtol=0.01)
    assert (result.design, result.status) == (None, "infeasible") and "final estimate contradicts" in result.statement


def test_an_objective_that_was_too_good_to_be_true_loses_its_guarantee(flatter):
    flatter(2)
    result = optimizers.optimize(ring(EXPONENTIAL, minimize="cycle_time"), prune=False, rtol=0.01)
    assert not result.guaranteed and "does worse than the search had found" in result.statement


def test_a_pick_for_one_sample_stands_with_a_warning():
    model = queue("exponential(rate=1)", {"delay": 2.5, "servers": "n"}, variables={"n": {"min": 1, "max": 4}},
                  constraints=["wait(queue) <= 20"], minimize="n")  # fmt: skip
    with pytest.warns(jaxteg.JaxtegWarning) as caught:
        assert optimizers.optimize(model, "milp", cycles=4, rtol=0.1).design == {"n": 1}
    assert any('in the long run n=1 misses "wait(queue) <= 20"' in str(warning.message) for warning in caught)


def test_a_pick_that_can_deadlock_is_not_guaranteed():
    model = jaxteg.load(TESTS / "cases" / "late_deadlock.yaml")
    spec = dict(model.said.given, variables={"n": {"values": [20, 30]}}, minimize="n", constraints=["cycle_time <= 3"])
    spec["places"] = dict(spec["places"], room=place("start", ["arrive", "back"], "n"))
    with pytest.warns(jaxteg.JaxtegWarning, match="can deadlock"):
        result = optimizers.optimize(jaxteg.load(spec), rtol=0.05)
    assert result.design == {"n": 20} and not result.guaranteed and "until it deadlocks" in result.statement


def test_designs_that_never_settle_get_no_guarantee():
    model = ring(["failing(uniform(1, 2) / n, uptime=exponential(mean=1e9), repair=1e9)"], minimize="cycle_time")
    with pytest.warns(jaxteg.JaxtegWarning, match="very rare"):
        result = optimizers.optimize(model, rtol=0.05)
    assert result.design == {"n": 8} and not result.guaranteed


def test_a_queue_in_the_objective_is_weighed_once_it_has_settled():
    """The costs are endless, 200, 124, 119 and 124. A run of a few hundred cycles prefers the slower servers."""
    rates = {"mu": {"values": [0.9, 1.01, 1.05, 1.1, 1.2]}}
    model = queue("exponential(rate=1)", "exponential(rate=mu)", variables=rates, minimize="100 * mu + wait(queue)")
    result = optimizers.optimize(model, tolerance=1, rtol=0.1)
    assert result.design == {"mu": 1.1} and result.guaranteed


def test_the_final_estimate_costs_what_the_answer_needs():
    def widths(model):
        result = optimizers.optimize(model, designs={"x": [model.variables["x"].default]}, seed=1)
        assert result.final_firings < 7e7
        return {name: (estimate.high - estimate.low) / 2 / estimate.mean for name, estimate in result.measures.items()}

    models = {family.name: family.model for family in FAMILIES}
    actual = widths(models["M/M/1 at 0.5"])
    assert actual["throughput"] <= 0.001 < actual["wait(queue)"] <= 0.01
    assert 0.01 < widths(models["Rare losses"])["throughput(lose)"] < 0.3  # as far as the effort reaches


def test_structures_searched_apart_share_the_risk(monkeypatch):
    risks, test = [], feasibility.sequential_test
    monkeypatch.setattr(
        "optimizers.marking.ascent.sequential_test", lambda *args, **keys: risks.append(args[2]) or test(*args, **keys)
    )
    alone = ring(EXPONENTIAL, constraints=["cycle_time <= 1.45"], minimize="n")
    optimizers.optimize(alone, "greedy", rtol=0.1)
    most, risks[:] = max(risks), []
    result = optimizers.optimize(jaxteg.combine(dict.fromkeys("abcd", alone)), "greedy", rtol=0.1)
    assert max(risks) == pytest.approx(most / 4) and result.design == {"structure": "a", "n": 5}


def test_an_objective_given_later_uses_each_structures_own_constants():
    choices = {"lease": {"dear": {"constants": {"rent": 9}}, "cheap": {"constants": {"rent": 2}}}}
    model = ring(EXPONENTIAL, constraints=["cycle_time <= 1.45"], choices=choices)
    result = optimizers.optimize(model, "greedy", minimize="n + rent", rtol=0.1)
    assert result.design == {"lease": "cheap", "n": 5} and result.objective.mean == 7


@pytest.mark.parametrize("saved", sorted((TESTS / "released" / "old_verdicts").iterdir()), ids=lambda path: path.stem)
def test_a_finished_checkpoint_of_format_2_is_judged_again(saved, tmp_path, recwarn):
    model = jaxteg.load(TESTS / "cases" / "heavy_traffic.yaml")
    result = optimizers.optimize(model, saved.stem, checkpoint=shutil.copy(saved, tmp_path), rtol=0.5)
    assert result.design == {"mu": 1.05}
