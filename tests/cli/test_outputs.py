"""Writing a result never costs an input, or ends in a traceback."""

import subprocess
import sys
from pathlib import Path

import pytest

import jaxteg

TABLE = "Station,Time\nsaw,1\nmill,2\n"


@pytest.mark.parametrize(
    "line",
    ["{stations: t.csv}", "{stations: {mill: \"empirical('t.csv', column='Time')\"}}"],
)
@pytest.mark.parametrize("command", [("simulate", "m.yaml", "--output"), ("analyze", "m.yaml", "--output")])
def test_an_output_never_replaces_a_table_of_the_model(run, line, command):
    Path("t.csv").write_text(TABLE)
    Path("m.yaml").write_text(f"line: {line}\n")
    code, _, err = run(*command, Path("t.csv").absolute())
    assert code == 2 and "one of the inputs" in err and Path("t.csv").read_text() == TABLE


def test_a_full_disk_under_a_file_leaves_the_old_one(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("out.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    code, _, err = run("analyze", jaxteg.example("kanban"), "--output", "out.json")
    assert code == 2 and "No space left" in err
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_the_standard_output_gets_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "jaxteg", "analyze", jaxteg.example("kanban")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 2 and "Free some space" in done.stderr and "Traceback" not in done.stderr
