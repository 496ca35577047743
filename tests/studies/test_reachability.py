"""What `analyze` finds among a net's states."""

from pathlib import Path

import pytest

import jaxteg
from tests.nets import place, queue

LATE_DEADLOCK = Path(__file__).parents[1] / "cases" / "late_deadlock.yaml"
EXP = "exponential(mean=1)"


def philosophers(folder, count):
    """Untimed. Each takes the left fork and then the right."""
    nodes, arcs = [], []
    for i in range(count):
        marked = "<initialMarking><text>1</text></initialMarking>"
        nodes += [f'<place id="{name}{i}">{marked}</place>' for name in ("think", "fork")]
        nodes += [f'<place id="{name}{i}"/>' for name in ("hold", "eat")]
        nodes += [f'<transition id="{name}{i}"/>' for name in ("left", "right", "done")]
        pattern = "think# left#,fork# left#,left# hold#,hold# right#,fork+ right#,right# eat#,eat# done#,done# think#"
        arcs += (
            (pattern + ",done# fork#,done# fork+").replace("#", str(i)).replace("+", str((i + 1) % count)).split(",")
        )
    nodes += ['<arc id="{0}-{1}" source="{0}" target="{1}"/>'.format(*arc.split()) for arc in arcs]
    (folder / "table.pnml").write_text(f'<pnml><net id="n">{"".join(nodes)}</net></pnml>')
    return folder / "table.pnml"


def test_an_untimed_net_has_its_states_and_its_deadlock(tmp_path, run):
    analysis = jaxteg.analyze(jaxteg.load(path := philosophers(tmp_path, 5)))
    assert (analysis.states, analysis.deadlock_count, analysis.live) == (82, 1, False)  # a Pell-Lucas number
    (deadlock,) = analysis.deadlocks
    assert sorted(deadlock["sequence"]) == [f"left{i}" for i in range(5)] and deadlock["mean_time"] is None
    assert deadlock["marking"] == {f"hold{i}": 1 for i in range(5)} and set(analysis.place_bounds.values()) == {1}
    code, out, _ = run("analyze", path)
    assert code == 0 and "States: 82." in out and "after 5 firings" in out
    code, _, error = run("simulate", path)
    assert code == 2 and "--delay" in error
    assert "mean time of" in run("analyze", path, "--delay", EXP)[1]


def test_the_mean_time_to_a_late_deadlock():
    model = jaxteg.load(LATE_DEADLOCK)
    (deadlock,) = jaxteg.analyze(model).deadlocks
    assert round(deadlock["mean_time"]) == 200_206 and deadlock["probability"] == 1
    assert deadlock["sequence"] == ["arrive", "start", *["arrive"] * 12, "serve", "again"]
    with pytest.warns(jaxteg.JaxtegWarning, match="can deadlock.*for certain, after a mean time of 200,206"):
        assert jaxteg.simulate(model, cycles=50, warmup=0, replications=8).may_deadlock[0]
    assert "200,206" in jaxteg.simulate(model, cycles=10**6, warmup=0, replications=8).reason(0)


def test_each_deadlock_has_its_chance_and_its_own_mean_time():
    transitions = {"short": "exponential(rate=3)", "long": EXP, "rest": "exponential(mean=5)", "never": EXP}
    places = {
        "start": {"to": ["short", "long"], "tokens": 1},
        "resting": place("long", "rest"),
        "early": {"from": "short"},
        "late": {"from": "rest"},
        "empty": {"to": "never"},
    }
    spec = {"transitions": transitions, "places": places, "policy": "race", "output": "rest"}
    analysis = jaxteg.analyze(jaxteg.load(spec))
    ends = {
        tuple(deadlock["marking"]): (deadlock["probability"], deadlock["mean_time"]) for deadlock in analysis.deadlocks
    }
    assert ends == {("early",): pytest.approx((0.75, 0.25)), ("late",): pytest.approx((0.25, 5.25))}
    assert analysis.dead_transitions == ["never"]


def test_an_unbounded_net_still_has_its_bounds_by_structure():
    model = queue(EXP, "exponential(mean=0.5)")
    analysis = jaxteg.analyze(model)
    assert (
        analysis.states is None and "no bound" in analysis.states_unknown and analysis.place_bounds == {"queue": None}
    )


def test_other_delays_give_the_states_but_no_time():
    transitions = {"take": "uniform(1, 2)", "jam": 3, "give": 1}
    places = {"free": place("give", ["take", "jam"], 1), "held": place("take", "give")}
    analysis = jaxteg.analyze(jaxteg.load({"transitions": transitions, "places": places}))
    assert not analysis.states_are_timed and [deadlock["mean_time"] for deadlock in analysis.deadlocks] == [None]
