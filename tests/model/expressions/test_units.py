import json

import pytest

import jaxteg
from jaxteg.model.errors import suggest
from jaxteg.model.units import readable_unit


def model(**keys):
    return jaxteg.load({"time_unit": "min", "transitions": {"t": 1}} | keys)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("30 s", 0.5), ("2h", 120), ("1.5 Hours", 90), ("1 day", 1440), ("1 h 30 min", 90), ("120 / h", 2),
        ("120 per hour", 2), ("1 / 2 h", 1 / 120), ("(1 + 2) h", 180), ("8%", 0.08), ("8 %", 0.08), ("2 * h", 120),
        ("min(3 min, 1 h) / min", 3), ("-2 h", -120),
    ],
)  # fmt: skip
def test_a_number_may_carry_a_unit(text, value):
    assert model(constants={"x": text}).constants["x"].value == pytest.approx(value)


def test_a_percentage_needs_no_time_unit_and_a_unit_says_how_to_get_one():
    assert model(time_unit=None, constants={"x": "8%"}).constants["x"].value == 0.08
    for text in ("5 min", "48 / h", "exponential(rate=48 / h)"):
        with pytest.raises(jaxteg.InputError, match=r"add `time_unit: (min|h)`"):
            model(time_unit=None, transitions={"t": text})


def test_a_name_of_the_model_wins_over_a_unit_and_says_so():
    shadowing = model(constants={"h": 4, "rate": "48 / h", "time": "2 h"})
    assert (shadowing.constants["rate"].value, shadowing.constants["time"].value) == (12, 120)
    assert "is not the unit" in shadowing.notes[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_unit": "weeks"}, "Choose from: s, min, h, day"),
        ({"transitions": {"t": "5 m"}}, "The units are s, min, h and day"),
        ({"transitions": {"t": "1:30"}}, "1 min 30 s"),
        ({"transitions": {"t": "1 h 30"}}, "without its unit"),
        ({"transitions": {"t": "5 min + 2 / h"}}, "adds a time and a rate"),
        ({"transitions": {"t": "exponential(mean=5 min) min"}}, "twice"),
        ({"constants": {"pace": "48 / h"}, "transitions": {"t": "uniform(0, 2 * pace)"}}, "high is a rate"),
        ({"variables": {"pace": {"values": ["60 / h"]}}, "transitions": {"t": "pace"}}, "is a rate"),
        ({"constraints": ["throughput >= 48 h"]}, "limit on throughput is a time"),
        ({"constraints": ["2 / h >= cycle_time"]}, "limit on cycle_time is a rate"),
        ({"calendars": {"c": [["8 / h", 1]]}}, "is a rate"),
        ({"calendars": {"c": [[1, "8 / h"]]}, "transitions": {"t": "exponential(mean=c)"}}, "mean is a rate"),
    ],
)
def test_wrong_units_are_named(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        model(**keys)


def test_units_work_in_settings_designs_and_flags(run, tmp_path):
    text = "time_unit: min\nvariables: {x: {min: 30 s, max: 2 h, real: true}}\ntransitions: {t: x}\n"
    (tmp_path / "m.yaml").write_text(text)
    loaded = jaxteg.load(tmp_path / "m.yaml")
    assert jaxteg.simulate(loaded, {"x": ["45 s", 2]}, until="1 h", engine="event").cycles.tolist() == [80, 30]
    (tmp_path / "d.csv").write_text("x [s]\n90\n2 min\n")
    flags = "--until", "1h", "--confidence", "90%", "--rtol", "1%", "--engine", "event"
    assert "90%" in (out := run("simulate", "m.yaml", "--set", "x=45s", *flags)[1])
    assert "45 s" in out and "80 per h" in out
    actual = json.loads(run("simulate", "m.yaml", "--designs", "d.csv", "--json", *flags)[1])["results"]
    assert [row["measures"]["cycle_time"]["mean"] for row in actual] == [1.5, 2]


@pytest.mark.parametrize(
    ("value", "power", "unit"),
    [
        (0.5, 1, "s"),
        (17, 1, "min"),
        (600, 1, "h"),
        (10_000, 1, "day"),
        (0.8, -1, "per h"),
        (0.001, -1, "per day"),
        (500, -1, "per min"),
    ],
)
def test_text_chooses_a_readable_unit(value, power, unit):
    assert str(readable_unit(value, power, "min")) == unit


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": "flow_time"}, 'Did you mean "lead_time"'),
        ({"minimize": "sojourn"}, 'Did you mean "lead_time"'),
        ({"minimize": "lead_time"}, "which tokens are parts"),
        ({"minimize": "blocked(t)"}, "a measure of a `line`"),
        ({"transitions": {"t": "TRIA(1, 2, 3)"}}, r'Did you mean "triangular"\? Write triangular\(low='),
        ({"transitions": {"t": "EXPO(5)"}}, r'Did you mean "exponential"\? Write exponential\(mean='),
        ({"stations": [1]}, "It belongs under `line:`"),
        ({"units": "min"}, 'Did you mean "time_unit"'),
    ],
)
def test_suggestions_know_meaning(keys, message):
    with pytest.raises(jaxteg.InputError, match=message):
        model(**keys)


@pytest.mark.parametrize(
    ("word", "known"), [("lead_time", ["cycle_time"]), ("mill3", ["mill1", "mill2"]), ("cost", ["conwip"])]
)
def test_a_doubtful_match_is_not_offered(word, known):
    assert suggest(word, known).startswith("Choose from")
