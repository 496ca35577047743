import itertools
import math
from collections import Counter

import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxteg
from jaxteg.model.space.batch import model_and_designs
from tests.nets import flow_line, kanban


def space(variables, *constraints):
    return jaxteg.load({"variables": variables, "transitions": {"t": 1}, "constraints": list(constraints)})


CONSTRAINTS = {
    "a + b + c <= 7": lambda a, b, c: a + b + c <= 7,
    "a + 2 * c == 6": lambda a, b, c: a + 2 * c == 6,
    "a - b >= -1": lambda a, b, c: a - b >= -1,
    "a * b < 6": lambda a, b, c: a * b < 6,
    "a != c": lambda a, b, c: a != c,
    "1 <= max(a, b) - c <= 2": lambda a, b, c: 1 <= max(a, b) - c <= 2,
    "0.1 * a + 0.2 * b <= 0.7": lambda a, b, c: a + 2 * b <= 7,
    "a < c": lambda a, b, c: a < c,
}


@given(st.lists(st.sampled_from(list(CONSTRAINTS)), max_size=3, unique=True))
def test_listing_and_counting_equal_a_filtered_grid(texts):
    model = space({"a": {"min": -1, "max": 5}, "b": {"values": [4, 0.5, 2]}, "c": {"min": 0, "max": 3}}, *texts)
    grid = itertools.product(range(-1, 6), (0.5, 2, 4), range(4))
    expected = [point for point in grid if all(CONSTRAINTS[text](*point) for text in texts)]
    assert model.count_designs() == len(expected)
    if expected:
        assert [tuple(design.values()) for design in model.designs()] == expected
        assert {tuple(design.values()) for design in model.sample_designs(50)} <= set(expected)
    else:
        with pytest.raises(jaxteg.InputError, match="no design meets the constraint"):
            model.designs()


def test_a_budget_below_the_bounds_gives_the_least_cost():
    model = space({"a": {"min": 2, "max": 5}, "b": {"min": 1, "max": 3}}, "1000 >= 400 * a + 250 * b")
    with pytest.raises(jaxteg.InputError, match="left side is at most 1,000, and its right side at least 1,050"):
        model.designs()


@pytest.mark.parametrize(("size", "count"), [(20, 3249), (50, 57_624), (128, 1_016_127)])
def test_the_flow_line_has_its_published_sizes(size, count):
    model = flow_line(R=size, B=size)
    assert model.count_designs() == len(model.designs()) == count


def test_a_huge_space_is_counted_and_sampled_but_not_listed():
    names = [f"b{i}" for i in range(19)]
    model = space(dict.fromkeys(names, {"min": 0}), " + ".join(names) + " == 60")  # noqa: RUF024
    assert model.count_designs() == pytest.approx(math.comb(78, 18), rel=1e-9)
    assert {sum(design.values()) for design in model.sample_designs(20)} == {60}
    with pytest.raises(jaxteg.InputError, match="past the limit"):
        model.designs()


def test_samples_are_close_to_uniform():
    counts = Counter(map(str, kanban().sample_designs(36_000)))
    assert len(counts) == 36 and min(counts.values()) > 850 and max(counts.values()) < 1150


def test_a_contradiction_names_its_constraint():
    model = space({"a": {"min": 1, "max": 10**9}, "b": {"min": 1}}, "a + b <= 10", "a >= 12", "b >= 1")
    with pytest.raises(jaxteg.InputError, match='"a >= 12"'):
        model.designs()


def test_designs_come_in_any_form():
    model, rows = kanban(), [{"k2": 2, "k3": 1}, {"k2": 5, "k3": 1}]
    for given_form in ({"k2": [2, 5]}, {"k2": (2.0, 5.0), "k3": 1}, rows, [{"k2": 2}, rows[1]], pandas.DataFrame(rows)):
        assert list(model_and_designs(model, given_form)[1]) == rows


@pytest.mark.parametrize(
    ("designs", "message"),
    [
        ({"k22": 1}, 'Did you mean "k2"'),
        ({"k2": [1, 2], "k3": [1]}, "differ in length"),
        ({"k2": [1, 2.5]}, "2.5 in design 2"),
        ({"k2": "many"}, '"k2": "many" is not'),
        ({"target": [1, 2]}, "one value"),
        ([], "empty"),
    ],
)
def test_bad_designs_are_refused(designs, message):
    with pytest.raises(jaxteg.InputError, match=message):
        model_and_designs(kanban(), designs)


def test_each_design_is_valid_by_the_rules_of_its_own_alternative():
    options = {"plain": {}, "faster": {"transitions": {"t": "n - 2"}}}
    model = jaxteg.load(
        {"variables": {"n": {"min": 1, "max": 3}}, "transitions": {"t": "n"}, "choices": {"c": options}}
    )
    designs = model.designs()
    assert list(designs[~model.is_valid(designs)]) == [{"c": "faster", "n": 1}]
