import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg

GOOD = """\
name: Fräse
constants: {slow: 2e1, fast: slow / 2}
variables:
  k: {min: 1, max: 4}
transitions:
  mill: exponential(mean=fast)
  oven: {delay: "uniform(5, 15)"}
places:
  queue: {from: mill, to: oven}
  cards: {from: oven, to: mill, tokens: k}
minimize: k + cycle_time
"""


def load_text(folder, text, name="line.yaml"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return jaxteg.load(folder / name)


def test_yaml_json_a_dict_and_code_give_one_model(tmp_path):
    spec = {
        "variables": {"k": {"min": 1, "max": 4}},
        "transitions": {"mill": "exponential(rate=0.1)", "oven": "uniform(high=15, low=5)"},
        "places": {
            "queue": {"from": ["mill"], "to": {"oven": 1}},
            "cards": {"from": "oven", "to": "mill", "tokens": "k"},
        },
        "minimize": "k + cycle_time",
    }
    net = jaxteg.NetBuilder().variable("k", min=1, max=4).transition("mill", "exponential(mean=10)")
    net.transition("oven", "5 + 10 * uniform(0, 1)").place("queue", "mill", "oven").place(
        "cards", "oven", "mill", tokens="k"
    )
    models = [
        load_text(tmp_path, json.dumps(spec, indent="\t"), "m.json"),
        jaxteg.load(spec),
        net.build(minimize="k + cycle_time"),
    ]
    first = load_text(tmp_path, GOOD)
    for model in models:
        for part in ("transitions", "places", "variables", "objective", "output"):
            assert getattr(model, part) == getattr(first, part)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    model = load_text(tmp_path, GOOD.replace("\n", line_end).encode(encoding))
    assert (model.name, model.fingerprint) == ("Fräse", load_text(tmp_path, GOOD).fingerprint)


def test_names_that_yaml_would_convert_stay_names(tmp_path):
    model = load_text(
        tmp_path, "transitions: {no: 1e-3, 007: &d {delay: 2}, x: {<<: *d}}\nplaces: {on: {from: no, to: 007}}"
    )
    assert {name: t.delay.shift.value for name, t in model.transitions.items()} == {"no": 0.001, "007": 2, "x": 2}


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(f"a{i}: &a{i} [{f'*a{i - 1}, ' * 8}]\n" for i in range(1, 12))
DOUBLING = "{c0: k + k, " + ", ".join(f"c{i}: c{i - 1} * c{i - 1}" for i in range(1, 60)) + ", fast: 1}"


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("to: oven", "to: ovn", 9, 'place "queue" feeds "ovn", which is not a transition. Did you mean "oven"'),
        ("tokens: k", "token: k", 10, 'unknown key "token". Did you mean "tokens"'),
        ("minimize", "minimise", 11, 'Did you mean "minimize"'),
        ("k + cycle_time", "k + cycletime", 11, 'Did you mean "cycle_time"'),
        ("k + cycle_time", "wait(queu)", 11, 'Did you mean "queue"'),
        ("  cards:", "  queue:", 10, 'duplicate key "queue", first on line 9'),
        ("tokens: k", "tokens: -1", 10, "tokens is -1, but must be a whole number"),
        ("tokens: k", "tokens: 1.5", 10, "tokens is 1.5, but must be a whole number"),
        ("tokens: k", "tokens: 1e9", 10, "limit of 100,000"),
        ("tokens: k", "tokens: 2, capacity: 1", 10, "must not exceed its capacity"),
        ("to: oven", "to: {oven: 0}", 9, "arc weight is 0"),
        ("to: oven", "to: {oven: 1.5}", 9, "arc weight is 1.5"),
        ("exponential(mean=fast)", "-3", 6, "is -3, but must be a finite number, zero or more"),
        ("exponential(mean=fast)", ".nan", 6, "not a finite number"),
        ("exponential(mean=fast)", "", 6, "has no delay"),
        ("mean=fast", "10", 6, r"ambiguous. Write exponential\(mean=…\) or exponential\(rate=…\)"),
        ("mean=fast", "mean=1, rate=1", 6, "too few or too many"),
        ("mean=fast", "rate=0", 6, "rate is 0"),
        ("exponential(mean", "exponentail(mean", 6, 'Did you mean "exponential"'),
        ("exponential(mean=fast)", "erlang(k=2.5, mean=1)", 6, "k is 2.5"),
        ("exponential(mean=fast)", "triangular(1, 5, 3)", 6, "mode is 5, but must not exceed its high"),
        ("exponential(mean=fast)", "discrete([1, 2], [0.5, 0.6])", 6, "add up to 1.1"),
        ("exponential(mean=fast)", "1 - exponential(mean=1)", 6, "can be added"),
        ("exponential(mean=fast)", "trace([1, -2])", 6, "time number 2 is -2"),
        ("exponential(mean=fast)", "failing(1, uptime=0, repair=1)", 6, "uptime is so short"),
        ("uniform(5, 15)", "uniform(15, 5)", 7, "low is 15, but must not exceed its high"),
        ('"uniform(5, 15)"', "uniform(5, 15)", 7, "Put quotes around the whole value"),
        ("k + cycle_time", "open('x').read()", 11, "not arithmetic"),
        ("k + cycle_time", "9**9**9", 11, "limit"),
        ("k + cycle_time", "!!python/object/apply:os.getcwd []", 11, "tag .* is not allowed"),
        ("name: Fräse", "format: 2\nnovelty: 1", 1, "newer than format 1 .* Upgrade"),
        ("max: 4", "max: 0", 4, "min 1 above max 0"),
        ("slow: 2e1", "slow: fast", 2, "defined by each other"),
        ("{slow: 2e1, fast: slow / 2}", DOUBLING, 2, "limit"),
        ("  k: {", "\tk: {", 4, "spaces, not tabs"),
        ("name: Fräse", "name: " + "[" * 100_000, 1, "nested past the limit"),
        ("name: Fräse", "name: " + "[a, " * 100 + "]" * 100, 1, "nested past the limit"),
        ("name: Fräse\n", BOMB, 6, "aliases expand past the limit"),
        ("minimize: k + cycle_time", "constraints: [k + 1]", 11, "compares nothing"),
        ("minimize: k + cycle_time", "constraints: [cycle_time != 3]", 11, "Give a range"),
        ('exponential(mean=fast)\n  oven: {delay: "uniform(5, 15)"}', "0\n  oven: 0", 5, "every delay is zero"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_input_names_the_line_the_cause_and_the_fix(tmp_path, old, new, line, message):
    assert old in GOOD
    with pytest.raises(jaxteg.InputError, match=rf"line\.yaml:{line}: .*{message}"):
        load_text(tmp_path, GOOD.replace(old, new))


@pytest.mark.parametrize("name", ["model.yaml", "net.pnml", "model.json"])
def test_an_empty_file_is_called_that(tmp_path, name):
    (tmp_path / name).write_text("\n")
    with pytest.raises(jaxteg.InputError, match=f"{name}: the file is empty"):
        jaxteg.load(tmp_path / name)


def test_json_errors_have_lines(tmp_path):
    with pytest.raises(jaxteg.InputError, match=r'm\.json:3: duplicate key "a"'):
        load_text(tmp_path, '{"transitions":\n {"a": 1,\n "a": 2}}', "m.json")
    with pytest.raises(jaxteg.InputError, match=r"m\.json:2: this is not valid JSON"):
        load_text(tmp_path, '{"transitions":\n {"a": 1,}}', "m.json")


def test_sizes_past_the_limits_are_refused(tmp_path):
    with pytest.raises(jaxteg.InputError, match="limit of 4 MiB"):
        load_text(tmp_path, GOOD + "#" * 2**22)
    with pytest.raises(jaxteg.InputError, match="limit of 20,000"):
        jaxteg.load({"transitions": {f"t{i}": 1 for i in range(20_001)}})


def test_a_value_that_only_some_designs_break_names_the_design(tmp_path):
    model = load_text(tmp_path, GOOD.replace("tokens: k", "tokens: k - 2"))
    with pytest.raises(jaxteg.InputError, match=r"line\.yaml:10: .*tokens is -1.* at k=1"):
        model.check(model.designs())


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(GOOD)), st.integers(0, 6), st.text("{}[]():,-*&!|>\"'#%@?\n\t 019ak\\é\0", max_size=3)
        ),
        max_size=3,
    )
)
def test_a_damaged_file_loads_or_gets_a_clean_error(tmp_path_factory, edits):
    text = GOOD
    for at, cut, inserted in edits:
        text = text[:at] + inserted + text[at + cut :]
    try:
        assert load_text(tmp_path_factory.getbasetemp(), text).transitions
    except jaxteg.InputError as error:
        assert "line.yaml" in error.where and "\n" not in str(error)
