import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxteg import InputError
from jaxteg.model.expressions.ranges import linear_form, trend, value_range
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import Expr, evaluate

SCOPE = Scope({name: Expr("name", value=name) for name in ("x", "y", "lambda")})


def read(text):
    return SCOPE.arithmetic(parsed(text))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("-2 ** 2", -4),
        ("2 ** 3 ** 2", 512),
        ("2 ** -1", 0.5),
        ("8 / 4 / 2", 1),
        ("1e-3 + 010 + 1_000 + .5", 1010.501),
        ("max(x, y, 4) + min(x, y) + abs(-x)", 8),
        ("sqrt(exp(log(x)))", math.sqrt(2)),
        ("1 < x <= 2", 1),
        ("0.1 + 0.2 <= 0.3", 1),
        ("0.1 + 0.2 > 0.3", 0),
        ("(x != y) + (x == 2) + lambda", 7),
        ("+".join(["x"] * 5000), 10_000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_arithmetic(text, value):
    assert evaluate(read(text), {"x": 2, "y": 3, "lambda": 5}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not arithmetic"),
        ("x.real", "not arithmetic"),
        ("x if y else 1", "not arithmetic"),
        ("[x]", "not arithmetic"),
        ("2 ^ 3", r"\*\*"),
        ("1,5", "point"),
        ("sqr(x)", 'Did you mean "sqrt"'),
        ("max(x)", "two or more"),
        ("9**9**9", "limit"),
        ("0/0", "NaN"),
        ("(" * 500 + "1" + ")" * 500, "limit"),
        ("-" * 500 + "1", "limit"),
        ("x*" * 500 + "1", "limit"),
        ("1+" * 60_000 + "1", "limit"),
        ("cycle_time", "measure"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_not_arithmetic_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


FORMS = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "({} / {})",
    "({} ** {})",
    "max({}, {})",
    "(abs({}) + sqrt({}))",
    "({} <= {})",
]
texts = st.recursive(
    st.sampled_from(["x", "y", "2", "3", "0.5", "(-1)"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)


@given(texts, st.integers(-3, 3), st.integers(0, 4))
def test_ranges_trends_and_linear_forms_hold_at_every_point(text, low, width):
    try:
        expr = read(text)
    except InputError:
        return
    x = np.linspace(low, low + width, 41)
    values = np.broadcast_to(evaluate(expr, {"x": x, "y": 2.0}), x.shape)
    ranges, finite = {"x": (low, low + width), "y": (2, 2)}, np.isfinite(values)
    least, most = value_range(expr, ranges)
    slack = 1e-9 * (1 + abs(values[finite]))
    assert (least <= values[finite] + slack).all() and (values[finite] - slack <= most).all()
    if (direction := trend(expr, {"x": 1}, ranges)) is not None:
        steps = np.diff(values[finite])
        assert (steps * direction >= -slack[1:]).all() if direction else not steps.any()
    if (form := linear_form(expr)) is not None:
        assert values == pytest.approx(form[0].get("x", 0) * x + form[0].get("y", 0) * 2 + form[1])
