import re

import pytest

import jaxteg

MIX = "products: {p: 50%, q: 50%}"

# Each is a line's own keys, its stations, the station that the message points at, and the message.
CASES = [
    ("", ["a: {delay: 1, next: {b: 70%, c: 40%}}", "b: 1", "c: 1"], 0, "`next` add up to 110%, which passes 100%"),
    ("", ["a: {delay: 1, next: {b: 70%, exit: 40%}}", "b: 1"], 0, "add up to 110%"),
    ("", ["a: 1", "b: {delay: 1, scrap: 60%, rework: 50%}"], 1, "`scrap` and `rework` add up to 110%"),
    ("", ["a: 1", "b: {delay: 1, scrap: 2}"], 1, "scrap is 200%, .* write 2%"),
    ("", ["a: 1", "b: {delay: 1, rework: 8}"], 1, "rework is 800%"),
    ("", ["a: {delay: 1, scrap: -1%}"], 0, "scrap is -1%"),
    ("products: {p: 60%, q: 60%}", ["a: {delays: {p: 1, q: 2}}"], None, "add up to 120%"),
    ("", ["a: {delay: 1, next: c}", "b: 1", "c: 1"], 1, 'no part reaches station "b"'),
    ("", ["a: 1", "b: {delay: 1, next: a}"], 1, 'no part ever leaves the line from station "b"'),
    ("", ["a: 1", "b: {delay: 1, rework: 100%}"], 1, "no part ever leaves"),
    ("", ["a: {delay: 1, next: mil}", "mill: 1"], 0, '"mil", which is not a station. Did you mean "mill"'),
    ("", ["a: 1", "b: {delay: 1, batch: 6, buffer: 2}"], 1, "batch of 6, but its `buffer` is only 2.* 5 or more"),
    ("", ["a: 1", "b: {delay: 1, batch: 6, kanbans: {min: 1, max: 5}}"], 1, "`kanbans` is only 5"),
    ("conwip: 4", ["a: 1", "b: {delay: 1, batch: 6}"], 1, "`conwip` is only 4"),
    ("pallets: 4", ["a: 1", "b: {delay: 1, batch: 6}"], 1, "`pallets` is only 4"),
    (MIX, ["a: 1", "b: {delays: {p: 1, q: 2}, batch: 3, kanbans: 4}"], 1, "one of 2 products.* 5 or more"),
    ("", ["a: 1", "b: 48 / h"], 1, "is a rate, but a time belongs here"),
    ("", ["a: exponential(mean=48 / h)"], 0, "mean is a rate, but a time belongs here"),
    ("", ["a: exponential(rate=5 min)"], 0, "rate is a time, but a rate belongs here"),
    ("", ["a: {delay: 1, mtbf: 2 / h, mttr: 1}"], 0, "mtbf of .* is a rate"),
    ("arrivals: 48 / h", ["a: 1"], None, r"arrivals of the line: .* exponential\(rate=48 / h\)"),
    ("", ["a: 1", "b: {delay: 1, buffer: 5 min}"], 1, "a plain number belongs here"),
    (
        "buffer: 2",
        ["a: 1", "b: 1", "c: {delay: 1, rework: {share: 5%, to: b}}"],
        2,
        "loop through b, c can block itself",
    ),
    (
        "conwip: 6",
        ["a: 1", "b: {delay: 1, buffer: 2}", "c: {delay: 1, kanbans: 3, next: {b: 5%}}"],
        2,
        "`conwip` below 6",
    ),
    ("", ["a: {delay: 1, mtbf: 5}"], 0, "needs both `mtbf` and `mttr`"),
    ("", ["a: {delay: 1, mtbf: 5, uptime: 4, mttr: 1}"], 0, "both `uptime` and `mtbf`"),
    ("", ["a: {delay: 1, needs: operator}"], 0, "resources: {operator: 1}"),
    ("resources: {crew: 1}", ["a: {delay: 1, needs: {crew: 2}}"], 0, 'needs 2 of "crew", but the line has only 1'),
    ("", ["a: {delay: 1, calendar: shift}"], 0, '"shift" is not a calendar'),
    ("", ["a: {delay: 1, patience: 3}"], 0, "no `arrivals`"),
    ("", ["a: {delay: 1, changeover: 3}"], 0, "`changeover` needs a mix"),
    (MIX, ["a: {delays: {p: 1}}"], 0, 'no delay for "q"'),
    (
        "arrivals: 5",
        ["a: {delay: 1, scrap: 1%}", "b: 1", "c: {delay: 1, assembles: [a, b]}"],
        0,
        "`scrap`.* `arrivals` and `assembles`",
    ),
    ("", ["a: 1", "b: 1", "c: {delay: 1, assembles: [a, b], rework: {share: 1%, to: a}}"], None, "assembled part"),
    ("", ["a: 1", "b: {delay: 1, assembles: a}"], 1, "Name two or more"),
    ("blocking: before", ["a: {delay: 1, next: [b, c]}", "b: {delay: 1, buffer: 1}", "c: 1"], 0, "`blocking: before`"),
    ("", ["a: {delay: 1, yield: 98%}"], 0, 'Did you mean "scrap"\\? It is 100% less the yield'),
    ("", ["a: {cycle_time: 1}"], 0, 'Did you mean "delay"'),
    ("", ["a: {delay: 1, conwip: 3}"], 0, "It belongs under `line:`"),
]


def write(tmp_path, line_keys, stations):
    rows = "".join(f"    {station}\n" for station in stations)
    (tmp_path / "line.yaml").write_text(f"time_unit: min\nline:\n  {line_keys}\n  stations:\n{rows}")
    return tmp_path / "line.yaml"


@pytest.mark.parametrize(("line_keys", "stations", "row", "message"), CASES)
def test_a_bad_line_is_named_in_its_own_words_with_its_line(tmp_path, line_keys, stations, row, message):
    with pytest.raises(jaxteg.InputError, match=message) as caught:
        jaxteg.load(write(tmp_path, line_keys, stations))
    assert re.search(rf"line.yaml:{'[0-9]' if row is None else 5 + row}$", caught.value.where)
    assert not re.search("transition|place ", caught.value.cause)


@pytest.mark.parametrize(
    ("line_keys", "last"),
    [
        ("conwip: 5", "{delay: 1, kanbans: 3, rework: {share: 5%, to: b}}"),
        ("", "{delay: 1, buffer: unlimited, next: {b: 5%}}"),
        ("", "{delay: 1, buffer: 0, rework: {share: 5%, to: c}}"),
    ],
)
def test_a_loop_that_cannot_fill_runs(tmp_path, line_keys, last):
    model = jaxteg.load(
        write(tmp_path, line_keys, ["a: exponential(mean=2)", "b: {delay: 1, buffer: 2}", f"c: {last}"])
    )
    result = jaxteg.simulate(model, cycles=500, warmup=0, replications=8)
    assert result.status[0] == "ok" and not result.may_deadlock[0]


def test_keys_without_an_effect_are_named():
    line = {"stations": [1], "resources": {"crew": 1}, "products": ["p", "q"]}
    assert [note.partition(": ")[2][:23] for note in jaxteg.load({"line": line}).notes] == [
        'no station needs "crew"',
        "no station has `delays`",
    ]


def test_keys_at_their_defaults_leave_the_plain_net():
    plain, padded = (
        {"line": {"stations": [1, 2], "buffer": 1, **defaults}}
        for defaults in ({}, {"scrap": "0%", "rework": 0, "batch": 1})
    )
    assert jaxteg.load(padded).places == jaxteg.load(plain).places


@pytest.mark.parametrize("name", ["Mill (old), 2", "exit", "it's", 'the "big" one', "<b>&"])
def test_any_name_can_be_a_station(name):
    stations = {"a": {"delays": {"p": 1, "q": 1}}, name: {"delays": {"p": 2, "q": 2}, "buffer": 1, "calendar": "day"}}
    model = jaxteg.load({"calendars": {"day": [[1, 1]]}, "line": {"stations": stations, "products": ["p", "q"]}})
    result = jaxteg.simulate(model, cycles=50, warmup=10, replications=2)
    assert (result[f"working({name})"].mean, result[f"wait({name})"].mean) == pytest.approx((1, 2))
