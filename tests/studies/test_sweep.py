import json
from pathlib import Path

import numpy as np
import pytest

import jaxteg
from jaxteg.model.space.cases import cases_of
from jaxteg.model.space.grid import grid

QUEUE = {
    "time_unit": "min",
    "constants": {"demand": "30 / h", "work": "1 min", "most": 3, "pause": 0},
    "variables": {"desks": {"min": 1, "max": "most", "default": "most - 2"}},
    "transitions": {
        "arrive": "exponential(rate=demand)",
        "serve": {"delay": "exponential(mean=work)", "servers": "desks"},
        "leave": "pause",
    },
    "places": {"queue": {"from": "arrive", "to": "serve"}, "done": {"from": "serve", "to": "leave"}},
}
MODEL = jaxteg.load(QUEUE)


def test_a_sweep_follows_the_closed_form_and_marks_what_is_overloaded(run):
    Path("m.json").write_text(json.dumps(QUEUE))
    arguments = "sweep", "m.json", "--over", "demand=18/h:72/h:4", "--measure", "wait(queue)", "--rtol", 0.03
    rows = json.loads(run(*arguments, "--json")[1])["results"]
    assert [row["design"]["demand"] for row in rows] == [0.3, 0.6, 0.9, 1.2]
    assert [row["overloaded"] for row in rows] == [False, False, False, True]
    waits = [row["measures"]["wait(queue)"]["mean"] for row in rows]
    assert waits == [*(pytest.approx(load / (1 - load), rel=0.05) for load in (0.3, 0.6, 0.9)), None]
    text = run(*arguments)[1]
    assert "demand [per h]" in text and "1 is overloaded" in text and text.count(" overloaded\n") == 1


@pytest.mark.parametrize("over", [{"work": [0.5, 1], "demand": [0.2, 0.4]}, {"most": [3, 4]}, {"pause": [0, 0.1, 0.2]}])
def test_each_point_equals_the_model_with_that_value_set(over):
    settings = {"cycles": 200, "warmup": 0, "measures": "wait(queue)"}
    result = jaxteg.sweep(MODEL, over, **settings)
    for row, design in enumerate(result.designs):
        alone = jaxteg.simulate(MODEL.with_values(**{name: design[name] for name in over}), **settings)
        assert result["wait(queue)"].mean[row] == pytest.approx(alone["wait(queue)"].mean[0], rel=1e-4)
        assert design["desks"] == alone.designs[0]["desks"]


def test_constants_share_one_batch_where_the_model_allows_it():
    assert len(cases_of(MODEL, grid(MODEL, ["work=0.5:1:20", "demand=0.1:0.5:30"])).parts) == 1
    assert len(cases_of(MODEL, {"most": [3, 4, 4]}).parts) == 2


@pytest.mark.parametrize(
    ("over", "values"),
    [
        ("work=0.1:0.3:3", [0.1, 0.2, 0.3]),
        ("work=30 s, max(1, 2)", [0.5, 2]),
        ("work=-0.1:0.2:4", [-0.1, 0, 0.1, 0.2]),
        ({"desks": range(3, 0, -1)}, [3, 2, 1]),
        ({"work": np.array([2.0])}, [2]),
    ],
)
def test_values_are_read_as_people_write_them(over, values):
    assert next(iter(grid(MODEL, over).values())).tolist() == values


@pytest.mark.parametrize(
    ("over", "message"),
    [
        (["work=1:2"], 'over work: the range "1:2" has no steps'),
        (["work=1:2:0"], 'over work: the range "1:2:0" has no steps'),
        (["work=1:2:0.5"], "over work: the range .* has no steps"),
        (["work=1:2:1"], "needs a whole number of steps"),
        (["work=1,,2"], "over work: a value is missing"),
        (["work=1,x"], 'over work: .*"x" is not a variable'),
        (["work=1,1"], "over work has the value 1.0 twice"),
        (["work=1,2 / h"], "over work: .*is a rate"),
        (["wrk=1,2"], '"wrk", which is not .*Did you mean "work"'),
        (["work"], "needs a name and values"),
        (["desks=1:2:3"], "has the value 1.5, but desks is a whole number"),
        (["work=1:2:1e12"], "over work has 1,000,000,000,000 designs, past the limit"),
        (["work=1:2:5000", "demand=1:2:5000"], "over work, demand has 25,000,000 designs, past the limit"),
        (["most=3:2002:2000"], "built again for each value of most"),
        (["work=1", "work=2"], '"work" twice'),
        ([], "one or two names, but 0"),
        (["work=1", "demand=1", "most=3"], "one or two names, but 3"),
    ],
)
def test_a_bad_sweep_is_refused_by_name(over, message):
    with pytest.raises(jaxteg.InputError, match=message):
        jaxteg.sweep(MODEL, over)


def test_a_name_cannot_be_both_swept_and_set(run):
    code, _, err = run("sweep", jaxteg.example("kanban"), "--over", "k2=1,2", "--set", "k2=3")
    assert code == 2 and '"k2" is both swept and given by --set' in err
