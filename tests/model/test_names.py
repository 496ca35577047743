"""A station may have any name that can be printed."""

import pytest

import jaxteg
from jaxteg.model.measures import measure_key, spelled
from tests.test_cases import CASES

NAMES = [
    "Bob's 12\" saw", '"new"', "'old'", "1) saw", "saw (", "mill (old), left", "a≤b × 2−1", "Säge\u00adblatt",
    "👩\u200d🔧", "می\u200cخواهم", "50%", "a\\b", "<b>&", "x''y\"\"z", "#3", "tokens(p)", "a\u3000b",
]  # fmt: skip


def answers(name):
    stations = {
        name: {"delay": "exponential(mean=1)", "buffer": 2, "patience": 3, "needs": "crew", "calendar": "shift"},
        "last": {"delay": "exponential(mean=0.5)", "buffer": 0, "needs": "crew"},
    }
    line = {"arrivals": "exponential(mean=2)", "when_full": "lose", "resources": {"crew": 1}, "stations": stations}
    model = jaxteg.load({"calendars": {"shift": [[8, 1], [2, 0]]}, "line": line})
    wait = spelled("wait", name)
    asked = [f"within({wait}, 1)", f"during({spelled('blocked', name)}, shift, 1)", f"2 * {wait}"]
    result = jaxteg.simulate(model, measures=asked, cycles=2000, warmup=100, replications=16)
    assert name in str(result) and name in str(jaxteg.analyze(model))
    return [result[text].mean[0] for text in (*asked, measure_key("starved", name))]


@pytest.fixture(scope="module")
def plain_answers():
    return answers("saw")


@pytest.mark.parametrize("name", NAMES, ids=range(len(NAMES)))
def test_the_name_does_not_matter(name, plain_answers):
    assert answers(name) == pytest.approx(plain_answers, rel=0.1, abs=0.01)  # the draws go by the name


def test_a_name_with_both_kinds_of_quotes_runs_and_is_saved_flat(tmp_path):
    jaxteg.save(jaxteg.load(CASES / "quotes.yaml"), tmp_path / "flat.yaml", flat=True)
    for file in (CASES / "quotes.yaml", tmp_path / "flat.yaml"):
        result = jaxteg.simulate(jaxteg.load(file), measures="working(Bob's 12\" saw)")
        assert result["working(Bob's 12\" saw)"].mean[0] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["two\nlines", "bell\a"])
def test_a_control_character_is_refused(name):
    with pytest.raises(jaxteg.InputError, match="one line of text"):
        jaxteg.load({"line": {"stations": {name: 1}}})
