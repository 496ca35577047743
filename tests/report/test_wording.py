import pytest

import jaxteg
from jaxteg.model.naming import design_words, variable_title


@pytest.mark.parametrize(
    ("resource", "one", "many"),
    [
        ("press", "press", "presses"),
        ("presses", "press", "presses"),
        ("bus", "bus", "buses"),
        ("operator", "operator", "operators"),
        ("operators", "operator", "operators"),
        ("nurses", "nurse", "nurses"),
    ],
)
def test_a_resource_is_counted_in_the_singular_and_the_plural(resource, one, many):
    line = {"resources": {resource: "n"}, "stations": {"saw": {"delay": 2, "needs": resource}}}
    model = jaxteg.load({"variables": {"n": {"min": 1, "max": 3}}, "line": line})
    assert [design_words(model, {"n": count}) for count in (1, 2)] == [f"1 {one}", f"2 {many}"]
    assert variable_title(model, "n") == many
