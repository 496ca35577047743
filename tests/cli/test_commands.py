import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxteg
from jaxteg.cli.groups import Output

KANBAN = jaxteg.example("kanban")
SHORT = "--cycles", "1e3", "--warmup", 100


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_simulate_prints_the_documented_keys_in_the_order_given(run):
    Path("designs.csv").write_text("k2\n3\n0\n1\n")
    code, out, _ = run(
        "simulate", KANBAN, "--designs", "designs.csv", "--set", "k3=2", "--measure", "tokens(queue2)", "--json", *SHORT
    )
    actual = strict(out)
    assert code == 0 and {"engine": "maxplus", "seed": 0, "firings": 2 * 128 * 1100 * 9}.items() <= actual.items()
    assert [(row["design"], row["status"]) for row in actual["results"]] == [
        ({"k2": 3, "k3": 2}, "ok"),
        ({"k2": 0, "k3": 2}, "deadlock"),
        ({"k2": 1, "k3": 2}, "ok"),
    ]
    assert list(actual["results"][0]["measures"]) == ["cycle_time", "throughput", "tokens(queue2)"]


def test_tables_are_readable(run):
    code, out, err = run("simulate", KANBAN, "--all", "--set", "k3=7", *SHORT)
    assert (code, err) == (0, "") and out.count("±") == 4 and "Intervals are 95%" in out


def test_when_no_design_runs_the_exit_code_is_1_and_json_is_still_printed(run):
    code, out, err = run("simulate", KANBAN, "--set", "k2=0", "--json")
    assert code == 1 and strict(out)["results"][0]["status"] == "deadlock" and "cards2" in err
    code, out, _ = run("optimize", KANBAN, "--set", "k1=0", "--json")
    assert code == 1 and strict(out)["best"] is None


def test_optimize_analyze_and_frontier(run):
    best = strict(run("optimize", KANBAN, "--json")[1])
    assert best["best"]["design"] == {"k2": 6, "k3": 3} and (best["method"], best["tolerance"]) == ("sequential", 0.2)
    actual = strict(run("analyze", KANBAN, "--set", "k2=2", "--set", "k3=2", "--json")[1])
    assert (actual["event_graph"], actual["live"], actual["deterministic_cycle_time"]) == (True, True, 10)
    assert ["enter", "machine1", "move12"] in actual["critical_circuits"] and actual["bounds"]["high"] > 12.47
    points = strict(run("frontier", KANBAN, "--set", "k3=1", "--cost", "2 * k2", "--rtol", 0.01, "--json")[1])[
        "frontier"
    ]
    assert [point["cost"] for point in points[:3]] == [2, 4, 6]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "missing.yaml"], "missing.yaml: there is no such file"),
        (["simulate", KANBAN, "--set", "k22=1"], 'Did you mean "k2"'),
        (["simulate", KANBAN, "--set", "k2"], "NAME=VALUE"),
        (["simulate", KANBAN, "--set", "k2=-1"], "tokens is -1"),
        (["simulate", KANBAN, "--set", "k2=1.5"], "whole number"),
        (["simulate", KANBAN, "--cycles", "nan"], "cycles is nan"),
        (["optimize", KANBAN, "--method", "ordnal"], 'Did you mean "ordinal"'),
        (["optimize", KANBAN, "--cycles", 100], "It belongs to exhaustive, ordinal"),
        (["optimize", KANBAN, "--set", "k2=9"], 'no design meets the constraint "k2 + k3 <= 9"'),
        (["optimize", KANBAN, "--checkpoint", "no/folder/x"], "folder does not exist"),
        (["example", "kanbn"], 'Did you mean "kanban"'),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_exits_2_with_one_line(run, arguments, message):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "") and err.startswith("error: ") and message in err and err.count("\n") == 1


def test_example_lists_and_writes_but_does_not_overwrite(run):
    assert "kanban_case4" in run("example")[1]
    assert run("example", "kanban")[0] == 0 and Path("kanban.yaml").read_text() == KANBAN.read_text()
    Path("kanban.yaml").write_text("mine")
    assert run("example", "kanban")[0] == 2 and Path("kanban.yaml").read_text() == "mine"


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxteg", "optimize", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--tolerance" in done.stdout and "typer" in imported and not imported & {"jax", "numpy"}


def test_ctrl_c_prints_the_best_so_far_and_a_kill_loses_nothing(run):
    model = Path(__file__).parents[1] / "cases" / "six_machines.yaml"  # whose search outlasts its second checkpoint
    arguments = ["optimize", str(model), "--json", "--rtol", "0.1"]
    whole = strict(run(*arguments)[1])
    for stop in (signal.SIGKILL, signal.SIGINT):
        saved = Path(f"{stop.name}.ckpt")
        search = subprocess.Popen(
            [sys.executable, "-m", "jaxteg", *arguments, "--checkpoint", saved], stdout=subprocess.PIPE, text=True
        )
        versions = set()
        while len(versions) < 2 and search.poll() is None:
            versions |= {saved.read_bytes()} if saved.exists() else set()
            time.sleep(0.01)
        search.send_signal(stop)
        out = search.communicate()[0]
        if stop == signal.SIGINT:
            assert search.returncode == 130 and strict(out)["status"] == "interrupted" and strict(out)["best"]
        assert strict(run(*arguments, "--checkpoint", saved)[1]) == whole


def test_a_closed_pipe_does_not_lose_the_saved_result(monkeypatch, tmp_path):
    def closed(text):
        raise BrokenPipeError

    result = jaxteg.analyze(jaxteg.load(jaxteg.example("kanban")))
    with monkeypatch.context() as patch, pytest.raises(BrokenPipeError):
        patch.setattr("sys.stdout.write", closed)
        Output(output=tmp_path / "saved.json").show(result)
    assert json.loads((tmp_path / "saved.json").read_text())["live"]
