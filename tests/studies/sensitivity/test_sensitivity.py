import numpy as np
import pytest

import jaxteg
from tests.nets import covers, draws_of, plain_recursion, random_event_graph, ring

REAL = {"min": 0.1, "max": 9, "real": True}


def figures(part, figure):
    return np.array([estimates[figure].mean[0] for estimates in part.values()])


def test_the_values_of_proth_et_al():
    result = jaxteg.sensitivity(jaxteg.load(jaxteg.example("proth")), cycles=4000, warmup=100)
    prices = np.array([3, 1, 1, 1, 1, 1, 1, 1, 2, 1])
    assert covers(result.simulation["cycle_time"], 12.442)
    assert figures(result.transitions, "ipa") == pytest.approx([0.354, 0.522, 0.043, 0.417, 0.043, 0.124], abs=0.003)
    assert figures(result.places, "critical") == pytest.approx(
        [0.887, 0.625, 0, 0, 0.999, 0.931, 0.3, 0.7, 0.375, 0.503], abs=0.003
    )
    assert figures(result.places, "gain")[[0, 1, 4, 5, 6, 7, 8, 9]] == pytest.approx(
        [8.39, 7.29, 12.36, 0.1, 2.95, 6.98, 1.73, 4.86], rel=0.01
    )
    assert figures(result.places, "estimate") / prices == pytest.approx(
        [0.878, 1.898, 0, 0, 0.528, 0.004, 0.109, 0.605, 0.135, 1.275], abs=0.015
    )
    assert figures(result.places, "token_value") / prices == pytest.approx(
        [0.601, 1.58, 0, 0, 0.004, 0.004, 0.059, 0.103, 0.09, 1.58], abs=0.01
    )


@pytest.mark.parametrize("seed", range(4))
def test_ipa_autodiff_duals_and_finite_differences_agree_path_by_path(seed):
    spec, markings = random_event_graph(np.random.default_rng(seed), 6, designs=2)
    model, settings = jaxteg.load(spec), {"cycles": 150, "warmup": 10, "replications": 2}
    actual, draws = (
        jaxteg.sensitivity(model, markings, token_values=False, duals=True, **settings),
        draws_of(model, 160, 2),
    )
    for row, marking in enumerate(markings):

        def elapsed(name, step, marking=marking):
            ends = plain_recursion(spec, marking, draws | {name: draws[name] + step})[1][model.output]
            return (ends[-1] - ends[9]).mean() / 150

        for name, derivatives in actual.transitions.items():
            assert (derivatives["difference"].low[row], derivatives["difference"].high[row]) == (0, 0)
            if spec["transitions"][name] != 0:  # where constants tie, the two sides of the derivative differ
                left, right = sorted((elapsed(name, step) - elapsed(name, 0)) / step for step in (-1e-7, 1e-7))
                assert (
                    left - 0.004 <= derivatives["ipa"].mean[row] <= right + 0.004
                    and left - 0.004 <= derivatives["dual"].mean[row] <= right + 0.004
                )


def test_derivatives_by_variables_match_finite_differences():
    delays = [
        "failing(1, uptime=exponential(mean=9), repair=exponential(mean=r))",
        "gamma(shape=a, scale=1)",
        "weibull(shape=a, scale=1) + r / 4",
    ]
    model, at = ring(delays, 3, variables={"r": REAL, "a": REAL}), {"r": 2.0, "a": 1.5}
    result = jaxteg.sensitivity(model, at, cycles=500, warmup=20, token_values=False)
    for name in at:
        low, high = jaxteg.simulate(model, at | {name: [at[name] - 0.01, at[name] + 0.01]}, cycles=500, warmup=20)[
            "cycle_time"
        ].mean
        assert result.variables[name]["autodiff"].mean[0] == pytest.approx((high - low) / 0.02, rel=0.01)


@pytest.mark.parametrize(
    "delay", ["discrete([1, 3], [p / 10, 1 - p / 10])", "failing(1, uptime=exponential(mean=p), repair=1)"]
)
def test_a_derivative_that_does_not_exist_is_refused(delay):
    with pytest.raises(jaxteg.InputError, match=r'"p" .* no derivative'):
        jaxteg.sensitivity(ring([delay, 1], 2, variables={"p": REAL}))


def test_a_run_too_long_for_one_level_of_checkpoints_or_for_narrow_counts(monkeypatch):
    monkeypatch.setattr("jaxteg.kernels.maxplus.derivatives.passes.CHECKPOINT_BYTES", 2**18)
    model = ring(["exponential(mean=0.1)", "exponential(mean=2)"], 40)
    result = jaxteg.sensitivity(model, cycles=2**16 + 300, warmup=200, replications=2, token_values=False)
    assert figures(result.transitions, "ipa") == pytest.approx([0, 1], abs=1e-3)
    assert figures(result.transitions, "autodiff").tolist() == figures(result.transitions, "ipa").tolist()


def test_more_transitions_than_one_forward_pass_carries():
    """With one token a ring's cycle is the sum of its delays, so each has a derivative of 1."""
    result = jaxteg.sensitivity(ring(["exponential(mean=1)"] * 70, 1), cycles=20, warmup=3, token_values=False)
    assert figures(result.transitions, "ipa").tolist() == figures(result.transitions, "autodiff").tolist() == [1] * 70
