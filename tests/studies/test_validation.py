import json

import pytest

import jaxteg
from scripts.studies.logs import exported

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


def plant(mill=3.0, buffer=3, **line):
    stations = {"saw": "uniform(1, 4)", "mill": f"lognormal(mean={mill}, sd=1)", "pack": "uniform(1, 3)"}
    return jaxteg.load({"time_unit": "min", "line": {"stations": stations, "buffer": buffer} | line})


def parting(result):
    return {check["measure"] for check in result.checks if not check["agrees"]}


def test_the_figures_of_a_log_are_those_worked_out_by_hand():
    """The mill takes a part every 3, so each one waits for two before it: in the slot, and on the blocked saw."""
    model = jaxteg.load({"line": {"stations": {"saw": 2, "mill": 3}, "buffer": 1}})
    result = jaxteg.validate(model, jaxteg.part_log(model, until=3000))
    by_hand = {"throughput": 1 / 3, "lead_time": 9, "wip": 3, "load(saw)": 2 / 3, "load(mill)": 1, "wait(mill)": 4}
    observed = {check["measure"]: check["observed"] for check in result.checks}
    assert {key: observed[key] for key in by_hand} == pytest.approx(by_hand, rel=0.005) and result.agrees


def test_the_true_model_passes_most_logs():
    assert (
        sum(jaxteg.validate(plant(), exported(plant(), 300, 100 + seed), seed=seed).agrees for seed in range(10)) >= 8
    )


def test_a_slower_bottleneck_and_a_wrong_buffer_are_told_apart():
    log = exported(plant(), 2000, 5)
    slower, roomier = jaxteg.validate(plant(mill=3.3), log), jaxteg.validate(plant(buffer=5), log)
    assert {"throughput", "time(mill)"} <= parting(slower) and "time(saw)" not in parting(slower)
    assert "wait(mill)" in parting(roomier) and "time(mill)" not in parting(roomier)
    assert "time of work at mill" in " ".join(str(slower).split())


def test_rows_without_an_end_do_not_fail_the_true_model():
    log = exported(plant(), 3000, 8)
    log.loc[log.sample(frac=0.03, random_state=0).index, "end"] = None
    assert jaxteg.validate(plant(), log).agrees


def test_other_hours_are_named():
    keys = {"time_unit": "min", "calendars": {"day": [[480, 1], [960, 0]]}}
    in_shifts = jaxteg.load(keys | {"line": {"stations": {"saw": "uniform(1, 4)"}, "calendar": "day"}})
    assert "of the time, and the model works in 100%" in " ".join(
        jaxteg.validate(plant(), exported(in_shifts, 2000, 0)).warnings
    )


def test_the_commands_go_round(run, tmp_path):
    for name, model in (("true", plant()), ("false", plant(mill=4))):
        jaxteg.save(model, tmp_path / f"{name}.yaml")
    assert run("convert", "true.yaml", "log.csv", "--until", "20h", "--seed", 900)[0] == 0
    code, out, _ = run("validate", "true.yaml", "log.csv", "--strict", "--json")
    assert code == 0 and json.loads(out)["agrees"]
    assert run("validate", "false.yaml", "log.csv", "--strict", "--report", "checks.html")[0] == 1
    assert "<svg" in (tmp_path / "checks.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda log: log.replace({"station": {"mill": "mil"}}),
            'station "mil" is not in the model. Did you mean "mill"',
        ),
        (lambda log: log[:20], "a check needs 10"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(jaxteg.InputError, match=words):
        jaxteg.validate(plant(), change(exported(plant(), 100, 0)))
