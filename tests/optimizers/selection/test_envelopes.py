import numpy as np
import pytest

import jaxteg
import optimizers
from optimizers.selection import envelopes
from optimizers.selection.round import Round


def two_rings(**keys):
    """Each ring of two equal machines has a cycle time of (n + 1) / n. Only the first holds the output up."""
    places = {
        f"{ring}{i}": {"from": f"{ring}_{i}", "to": f"{ring}_{1 - i}", "tokens": ring if i else 0}
        for ring in ("n", "m")
        for i in (0, 1)
    }
    transitions = {f"{ring}_{i}": "exponential(mean=1)" for ring in ("m", "n") for i in (0, 1)}
    variables = {name: {"min": 1, "max": 48} for name in ("n", "m")}
    return jaxteg.load({"transitions": transitions, "places": places, "variables": variables} | keys)


@pytest.fixture
def looks(monkeypatch):
    """For each look at envelopes: the designs, their envelopes, and the bounds that they were left with."""
    seen, original = [], Round.pass_on_bounds

    def spy(self, observation, length, members, cell):
        original(self, observation, length, members, cell)
        designs = self.problem.designs[self.state.rows]
        leader = designs[self.state.leader] if self.state.leaders else None
        seen.append((designs[members], observation.designs[cell], self.state.regret[members], leader))

    monkeypatch.setattr(Round, "pass_on_bounds", spy)
    return seen


def test_each_design_gets_a_true_bound_from_an_envelope_that_holds_it(looks):
    def loss(design):
        return 1 + 1 / design["n"] + 1e-3 * design["n"] + 1e-5 * design["m"]

    model = two_rings(minimize="cycle_time + 0.001 * n + 0.00001 * m")
    result = optimizers.optimize(model, "sequential", tolerance=0.004, rtol=0.1)
    assert result.guaranteed and loss(result.design) <= loss({"n": 32, "m": 1}) + 0.004 and looks
    for designs, covering, regrets, leader in looks:
        assert all((covering[name] >= designs[name]).all() for name in ("n", "m"))
        slack = regrets - (loss(leader) - loss(designs))
        assert (slack >= 0).mean() > 0.95 and np.median(slack) < 0.05


def test_envelopes_rule_out_cheap_designs_that_miss_the_target(looks):
    model = two_rings(minimize="1000 * n + m", constraints=["cycle_time <= 1.054"], output="n_0")
    result = optimizers.optimize(model, "sequential", rtol=0.1)
    assert result.design == {"n": 19, "m": 1}
    assert result.pruned["envelopes"] > 0 and "neighbours" in str(result)
    for designs, _, regrets, _ in looks:
        assert (designs["n"][regrets == -np.inf] < 19).all()


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": "cycle_time + 0.001 * tokens(n0)"},
        {"minimize": "cycle_time * (n + m + 2000)"},
        {"minimize": "throughput"},
    ],
)
def test_no_envelopes_where_more_tokens_may_harm(keys, monkeypatch):
    actual = []

    def first_round(self, waiting):
        actual.append(envelopes.cells_of(self.problem, self.problem.designs, 0))
        self.state.done = True

    monkeypatch.setattr(Round, "play", first_round)
    optimizers.optimize(two_rings(**keys), "sequential")
    assert actual == [None]


def test_cells_cover_all_designs_with_few_envelopes(monkeypatch):
    def first_round(self, waiting):
        cells = envelopes.cells_of(self.problem, self.problem.designs, envelopes.LOOKS - 1)
        sizes.extend(np.bincount(cells.labels))
        self.state.done = True

    sizes = []
    monkeypatch.setattr(Round, "play", first_round)
    optimizers.optimize(two_rings(minimize="cycle_time + 0.001 * (n + m)"), "sequential")
    assert sum(sizes) == 48**2 and set(sizes) == {4}
