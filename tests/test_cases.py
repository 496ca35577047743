"""Small models that are easy to get wrong, as a user would run them. Each stands for a kind of fault."""

import json
from pathlib import Path

import pytest

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def answer(run):
    def answer(command, file, *flags):
        code, out, err = run(command, CASES / file, "--json", *flags)
        assert code == 0, err
        return json.loads(out)

    return answer


@pytest.mark.parametrize(
    ("file", "flags", "design"),
    [
        ("heavy_traffic.yaml", (), {"mu": 1.05}),
        ("overloaded_desks.yaml", (), {"speed": 0.7}),
        ("rare_jam.yaml", (), {"cheap": 0}),
        ("hang_ups.yaml", (), {"n": 9}),
        ("loaded_once.yaml", (), {"n": 4}),
        ("milliseconds.yaml", ("--method", "milp", "--seed", 2), {"servers": 3}),
        ("milliseconds.yaml", ("--method", "milp", "--seed", 2, "--set", "u=1e-6"), {"servers": 3}),
    ],
)
def test_the_pick_is_right(answer, file, flags, design):
    result = answer("optimize", file, "--rtol", 0.2, *flags)
    assert result["best"]["design"] == design and result["guaranteed"] == ("milp" not in flags)


@pytest.mark.parametrize(
    ("file", "flags", "throughput"),
    [
        ("periodic.yaml", (), 0.1),
        ("fixed_patience.yaml", (), 0.75),
        ("many_clocks.yaml", (), 1 / (1 + sum(1 / k for k in range(1, 131)))),
        ("numbered_jobs.yaml", (), 1 / 25.5),
        ("version110.PNPRO", (), 1),
        ("whole_division.PNPRO", (), 0.5),
        ("template.PNPRO", ("--set", "n=2"), 2),
    ],
)
def test_the_estimate_is_right(answer, file, flags, throughput):
    result = answer("simulate", file, "--rtol", 0.01, "--confidence", 0.99, *flags)
    estimate = result["results"][0]["measures"]["throughput"]
    assert estimate["low"] <= throughput <= estimate["high"] and not result["warnings"]


@pytest.mark.parametrize(
    ("file", "fix"),
    [
        ("exp5.yaml", "exponential(mean=x)"),
        ("hidden_queue.yaml", "when_full: lose"),
        ("hang_ups_reserve.yaml", "policy: race"),
        ("taken_inhibitor.yaml", "policy: race"),
        ("late_deadlock.yaml", "after a mean time of 200,206, to the marking queue=12, blocked=1"),
    ],
)
def test_a_trap_gets_one_warning_that_names_the_fix(answer, file, fix):
    (warning,) = answer("simulate", file, "--rtol", 0.05)["warnings"]
    assert fix in warning


@pytest.mark.parametrize("command", ["simulate", "optimize", "sensitivity"])
def test_a_model_that_never_runs_names_its_empty_circuit(run, command):
    Path("dead.yaml").write_text((CASES / "dead.yaml").read_text() + "minimize: cycle_time\n")
    code, _, err = run(command, "dead.yaml")
    assert code == 1 and "a -> b -> a" in err


def test_a_list_of_designs_is_kept_to_or_refused(run, answer):
    table = CASES / "listed_designs.csv"
    code, _, err = run("optimize", CASES / "listed_designs.yaml", "--method", "greedy", "--designs", table)
    assert code == 2 and "not a list" in err
    best = answer("optimize", "listed_designs.yaml", "--designs", table)["best"]["design"]
    assert str(best["n"]) in table.read_text()


def test_a_job_shop_is_sized_without_running_its_dearer_designs(answer):
    result = answer("optimize", "job_shop.yaml", "--rtol", 0.05)
    assert result["method"] == "sequential" and result["guaranteed"]
    assert result["best"]["measures"]["lead_time"]["mean"] < 5 and result["pruned"]["bounds"] > result["candidates"] / 3
