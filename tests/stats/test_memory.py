import numpy as np
import pytest

from jaxteg.stats.memory import compare_with_copy, is_steady


def autoregressions(keeps, level, designs=300, coordinates=1):
    """A run that has had 300 steps, the same 100 steps later, and a copy that has had only those."""
    noise = np.random.default_rng(0).normal(size=(400, designs, coordinates, 64))

    def after(steps):
        return np.tensordot(keeps ** np.arange(len(steps))[::-1], steps + level * (1 - keeps), 1)

    return after(noise[:300]), after(noise), after(noise[300:])


@pytest.mark.parametrize(
    ("keeps", "level", "remains"),
    [(0.9, 20, False), (0.99, 50, True), (1.0, 0, True)],
    ids=["quick", "slow drift", "random walk"],
)
def test_memory_is_seen_in_a_drift_and_in_a_random_walk(keeps, level, remains):
    assert (compare_with_copy(*autoregressions(keeps, level)).remains == remains).mean() > 0.98


def test_a_copy_that_never_meets_its_run_is_not_taken_for_memory():
    dense = np.random.default_rng(0).normal(size=(3, 500, 20, 64))
    for states in (dense, 1.0 * (dense > 2)):
        assert compare_with_copy(*states).remains.mean() < 0.02


def test_a_measure_is_steady_without_a_trend_or_a_memory():
    first, second = np.random.default_rng(0).normal(10, 1, (2, 200, 64))
    assert is_steady(first, second, 0.01, False).mean() > 0.97
    assert not is_steady(first, second + 2, 0.01, False).any() and not is_steady(first, first, 0.01, False).any()


def test_where_a_start_may_freeze_only_a_trend_or_a_growing_spread_counts():
    first = np.random.default_rng(0).normal(10, 1, (200, 128))
    assert is_steady(first, first, 0.01, True).all()
    assert not is_steady(first, first + 1, 0.01, True).any() and not is_steady(first, 2 * first - 10, 0.01, True).any()
