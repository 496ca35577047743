"""On a ring of three equal machines with four pallets, whose cycle time at rate r is 1.5 / r."""

import pytest

import jaxteg
import optimizers
from tests.nets import ring


def rates(*values):
    variables = {"r": {"values": list(values)}}
    return ring(["exponential(rate=r)"] * 3, 4, variables=variables, minimize="r", constraints=["cycle_time <= 1.5"])


def test_a_design_on_its_target_is_passed_over_and_the_answer_states_the_margin():
    result = optimizers.optimize(rates(0.9, 1, 1.1), rtol=0.1, seed=1)
    assert (result.design, result.guaranteed) == ({"r": 1.1}, True)
    assert 0 < result.margin <= 0.002 and f"margin of {100 * result.margin:g}%" in result.statement
    assert result.to_dict()["margin"] == result.margin


def test_the_default_stays_sharp_while_that_is_cheap():
    result = optimizers.optimize(rates(0.998, 1.002, 1.1), rtol=0.1, seed=1)
    assert (result.design, result.margin) == ({"r": 1.002}, 0) and "margin" not in result.statement


@pytest.mark.parametrize("method", ["sequential", "greedy"])
def test_a_wide_margin_saves_work_but_never_lets_a_miss_through(method):
    model = ring(["exponential(rate=1)"] * 3, minimize="n", constraints=["cycle_time <= 1.4995"])
    wide, usual = (optimizers.optimize(model, method, margin=margin, rtol=0.1, seed=1) for margin in ("2%", 0))
    assert wide.design == usual.design == {"n": 5} and wide.firings < usual.firings / 4


def test_a_design_that_beats_its_target_by_more_than_the_margin_is_not_passed_over():
    picks = {
        optimizers.optimize(rates(0.99, 1.011, 1.1), margin=0.01, rtol=0.2, seed=seed).design["r"]
        for seed in range(1, 11)
    }
    assert picks == {1.011}


@pytest.mark.parametrize("margin", [-0.01, 2, "much"])
def test_a_margin_that_is_no_share_is_refused(margin):
    with pytest.raises(jaxteg.InputError, match="margin"):
        optimizers.optimize(rates(1, 2), margin=margin)
