import numpy as np
import pytest

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.systems import running_kind
from jaxteg.model.space.batch import model_and_designs
from scripts.references.exact import inventory_costs, kanban_cycle_times
from tests.nets import covers, queue, ring

INVENTORY = jaxteg.load(jaxteg.example("inventory"))
COSTS = inventory_costs()


def test_inventory_costs_agree_with_the_renewal_calculation():
    policies = [(10, 20), (26, 62), (39, 59), (50, 70), (20, 21)]
    result = jaxteg.simulate(INVENTORY, [{"s": s, "S": top} for s, top in policies])
    assert covers(result["cost"], [COSTS[policy] for policy in policies])
    assert sum(result[f"{part}_cost"].mean for part in ("ordering", "holding", "backlog")) == pytest.approx(
        result["cost"].mean
    )


def test_orders_that_overlap():
    keys = {"s": 10, "S": 10, "initial": 10, "demand_interval": 1, "demand_size": 1, "lead_time": 2.5, "order_price": 0}
    result = jaxteg.simulate(jaxteg.load({"inventory": keys}), cycles=100, warmup=10)
    assert (result["ordering_cost"].mean[0], result["holding_cost"].mean[0]) == pytest.approx((3, 6.5))


def test_sequential_finds_the_best_policy():
    result = optimizers.optimize(INVENTORY, tolerance=0.1)
    assert COSTS[result.design["s"], result.design["S"]] <= 119.1


def test_a_batch_of_searches_ends_on_policies_that_meet_the_target():
    result = optimizers.single_run(INVENTORY, searches=4)
    assert result.status == ["verified"] * 4 and len(set(map(str, result.designs))) > 1
    assert all(COSTS[design["s"], design["S"]] <= 125.74 for design in result.designs)
    assert result.paths[0][0]["design"] == {"s": 10, "S": 30}


def test_it_finds_kanban_counts_and_a_server_count():
    text = {
        "line": {
            "stations": [
                {"delay": d, "kanbans": k}
                for d, k in zip(
                    (10, "exponential(mean=10)", "uniform(5, 15)", "erlang(k=2, mean=8)"),
                    (1, {"min": 1, "max": 5}, {"min": 1, "max": 4}, 1),
                    strict=True,
                )
            ]
        }
    }
    result = optimizers.optimize(jaxteg.load(text | {"constraints": ["cycle_time <= 11.7"]}), rtol=0.1)
    assert result.method == "single-run" and kanban_cycle_times(1)[tuple(result.design.values())] <= 11.7
    model = queue(
        "exponential(rate=2)",
        {"delay": "exponential(rate=1)", "servers": "c"},
        variables={"c": {"min": 1, "max": 9}},
        constraints=["wait(queue) <= 0.2"],
    )
    assert optimizers.optimize(model, "single-run", rtol=0.1).design["c"] >= 4


def test_tokens_come_and_go_while_the_net_runs():
    model = ring([1, 1, 1, 1])
    designs = [model_and_designs(model, {"n": n})[1] for n in (1, 4, 2, 1, 3)]
    system = running_kind(model)(make_simulator(model).setup, designs[0], 0)
    for design in designs:
        ((count, time),) = system.advance(design, np.array([400.0]))["throughput"]
        assert count[2:].sum() / time[2:].sum() == pytest.approx(design["n"][0] / 4, abs=0.005)


class Tank:
    """Its level is 2 x plus noise."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def advance(self, design, duration):
        return {"level": 2 * design["x"] + self.rng.normal(size=int(duration))}


def test_a_simulator_of_ones_own_with_an_exact_target_and_steps():
    variables = {"x": {"min": 0, "max": 20, "step": 0.5, "real": True}}
    result = optimizers.single_run(
        Tank, variables=variables, targets=["level == 15"], tolerance=0.6, interval=30, effects={"x": {"level": 1}}
    )
    assert (result.designs, result.status) == ([{"x": 7.5}], ["verified"])


def test_an_unreachable_target_gives_the_nearest_design():
    model = ring(["exponential(rate=1)"] * 2, constraints=["cycle_time <= 1.05"])
    result = optimizers.optimize(model, "single-run", intervals=40, interval=100)
    assert result.design is None and result.details["nearest"]["design"] == {"n": 8} and "n=8" in result.statement


@pytest.mark.parametrize(("start", "message"), [({"s": 5}, "not among the values"), ({"s": 40}, "breaks a constraint")])
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(jaxteg.InputError, match=message):
        optimizers.optimize(INVENTORY, "single-run", start_at=start)


def test_a_reorder_point_above_the_level_is_refused():
    with pytest.raises(jaxteg.InputError, match="s is 40, but must not exceed S"):
        jaxteg.simulate(INVENTORY, {"s": 40, "S": 30})
