"""What every method owes its caller."""

import json
import zipfile

import pytest

import jaxteg
import optimizers
from optimizers.methods import METHODS
from optimizers.shared import driver
from tests.nets import covers, ring


def problem(method, target=1.45, added=None):
    """A model for the method, and its best design. With n tokens and rate r the cycle time is (n + 2) / (n r)."""

    def net(delays, *tokens, **keys):
        if added:  # a delay that reads a calendar cannot be part of a sum
            delays = [*delays, added] if method == "roster" else [f"{delays[0]} + {added}", *delays[1:]]
        return ring(delays, *tokens, **keys)

    keys = {"constraints": [f"cycle_time <= {target}"]}
    if method == "gradient":
        variables = {"r": {"min": 0.5, "max": 1.5, "real": True}}
        return net(["exponential(rate=r)"] * 3, 4, variables=variables, minimize="r", **keys), {"r": 1.5 / target}
    if method == "single-run":
        return net(["uniform(0.99, 1.01)"] * 2, variables={"n": {"min": 1, "max": 2}}, **keys), {"n": 2}
    if method == "roster":
        crew = {"period": 100, "shifts": {"all": {"hours": [[0, 100]], "count": "r"}}}
        keys |= {"variables": {"r": {"min": 1, "max": 3 if target > 1 else 1}}, "calendars": {"crew": crew}}
        keys["variables"]["spare"] = {"min": 0, "max": 1}
        return net(["exponential(rate=crew)"] * 3, 4, minimize="r + spare", **keys), {"r": 2, "spare": 0}
    if method == "milp":
        return net([1, 1], minimize="n", **keys), {"n": 2}
    return net(["exponential(rate=1)"] * 3, minimize="n", **keys), {"n": 5}


def interrupt_after(firings):
    def progress(done, share):
        if done > firings and not raised:
            raised.append(True)
            raise KeyboardInterrupt

    raised = []
    return progress


@pytest.fixture(scope="module", params=METHODS)
def solved(request):
    model, best = problem(request.param)
    return request.param, model, best, optimizers.optimize(model, request.param, seed=3, rtol=0.01)


def test_it_finds_the_answer_and_reports_strict_json(solved):
    method, _, best, result = solved
    content = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert content["best"]["design"] == pytest.approx(best, abs=0.05)
    assert (content["method"], content["seed"], content["confidence"], content["status"]) == (method, 3, 0.95, "done")
    design, cycle = content["best"]["design"], content["best"]["measures"]["cycle_time"]
    # With two pallets on two machines, each cycle takes the longer of their two times.
    exact = {"milp": 1, "single-run": 1 + 0.02 / 6}.get(method) or (1 + 2 / design.get("n", 4)) / design.get("r", 1)
    assert covers(jaxteg.Estimate(**cycle), exact) and content["firings"] > 0
    objective = cycle["mean"] if method == "single-run" else next(iter(design.values()))
    assert content["best"]["objective"]["mean"] == pytest.approx(objective)
    assert result.statement[:20] in str(result)


@pytest.mark.parametrize("share", [0.05, 0.7])
def test_interrupted_and_resumed_it_gives_the_same_answer(solved, share, tmp_path):
    method, model, _, whole = solved
    settings = {"seed": 3, "rtol": 0.01, "checkpoint": tmp_path / "search.ckpt"}
    assert (
        optimizers.optimize(model, method, progress=interrupt_after(share * whole.firings), **settings).status
        == "interrupted"
    )
    resumed = optimizers.optimize(model, method, **settings)
    assert (resumed.design, resumed.firings, resumed.objective.mean) == (
        whole.design,
        whole.firings,
        whole.objective.mean,
    )


def test_it_keeps_to_a_budget(solved):
    method, model, _, whole = solved
    assert optimizers.optimize(model, method, budget=whole.firings / 3, seed=3, rtol=0.01).firings <= whole.firings / 3


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_target_gives_no_design(method):
    settings = {"intervals": 30} if method == "single-run" else {}
    result = optimizers.optimize(problem(method, target=0.9)[0], method, **settings)
    assert (result.design, result.status, result.to_dict()["best"]) == (None, "infeasible", None)


def test_every_saved_step_leads_to_the_same_end(tmp_path, monkeypatch):
    model, copies, save = jaxteg.load(jaxteg.example("flow_line")), [], driver.Checkpoint.save

    def save_and_copy(checkpoint, *args):
        save(checkpoint, *args)
        copies.append(checkpoint.path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(driver.Checkpoint, "save", save_and_copy)
        patch.setattr(driver, "_CHORES_EVERY", 0)
        patch.setattr(driver, "_CHORE_SHARE", 1e9)
        whole = optimizers.optimize(model, tolerance=0.05, rtol=0.1, checkpoint=tmp_path / "whole")
    assert len(copies) > 3
    for content in copies:
        (tmp_path / "part").write_bytes(content)
        resumed = optimizers.optimize(model, tolerance=0.05, rtol=0.1, checkpoint=tmp_path / "part")
        assert (resumed.design, resumed.firings, resumed.history) == (whole.design, whole.firings, whole.history)


def test_a_checkpoint_of_another_question_is_refused_and_kept(tmp_path):
    path, (model, _) = tmp_path / "search.ckpt", problem("sequential")
    optimizers.optimize(model, checkpoint=path, rtol=0.1)
    saved = path.read_bytes()
    with pytest.raises(jaxteg.InputError, match="model has changed"):
        optimizers.optimize(problem("sequential", target=1.6)[0], checkpoint=path)
    with pytest.raises(jaxteg.InputError, match="saved with seed 0, not 1"):
        optimizers.optimize(model, checkpoint=path, seed=1)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:100])
    with pytest.raises(jaxteg.InputError, match="damaged"):
        optimizers.optimize(model, checkpoint=path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"kind": "jaxteg checkpoint", "format": 99}))
    with pytest.raises(jaxteg.InputError, match="newer"):
        optimizers.optimize(model, checkpoint=path)
