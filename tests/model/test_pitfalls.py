import pytest

import jaxteg
from jaxteg.model.space.batch import model_and_designs
from tests.nets import covers, place, ring

WORK = "exponential(mean=1)"


def cautions(spec):
    model = spec if isinstance(spec, jaxteg.Model) else jaxteg.load(spec)
    return " ".join(model.cautions(model_and_designs(model, None)[1]))


@pytest.mark.parametrize(
    ("delay", "warns"),
    [
        ("exp(n)", True),
        ("2 + 3 * exp(0.5)", True),
        ("failing(1, uptime=exp(4), repair=1)", True),
        ("1 + 5 * exp(-n / 9)", False),
        ("exponential(mean=exp(2))", False),
    ],
)
def test_exp_is_not_a_distribution(delay, warns):
    assert ("exponential(mean=x)" in cautions(ring([delay]))) == warns


def callers(leave, **places):
    transitions = {"call": WORK, "answer": 0, "talk": WORK, "leave": leave, "done": 0}
    shared = {"queue": place("call", ["answer", "leave"]), "busy": place("answer", "talk")}
    return {"transitions": transitions, "places": shared | {"idle": place("talk", "answer", 1), **places}}


def test_a_timed_rival_takes_the_tokens_that_were_meant_to_wait():
    patience, elsewhere = {"delay": WORK, "servers": "infinite"}, {"served": place("leave", "done")}
    assert "policy: race" in cautions(callers(patience | {"priority": -1}))
    assert "policy: race" in cautions(callers(patience, **elsewhere))
    assert not cautions(callers(patience) | {"policy": "race"})
    assert not cautions(callers(patience | {"priority": -1}, **elsewhere))  # an overflow
    assert not cautions(callers({"delay": 0, "priority": -1}))  # a loss


def test_a_failure_takes_the_machine_at_once():
    places = {"up": place(["work", "mend"], ["work", "fail"], 1), "down": place("fail", "mend")}
    spec = {"transitions": dict.fromkeys(("come", "fail", "mend", "work"), WORK)}
    assert '"fail" takes each token of "up"' in cautions(spec | {"places": places | {"queue": place("come", "work")}})


def test_a_queue_may_inhibit_though_its_server_takes_tokens():
    places = {"queue": place("come", "work", inhibits={"come": 5})}
    assert not cautions({"transitions": {"come": WORK, "work": WORK}, "places": places})
    endless = {"delay": WORK, "servers": "infinite"}
    assert "never inhibits" in cautions({"transitions": {"come": WORK, "work": endless}, "places": places})


@pytest.mark.parametrize("servers", [1, "infinite"])
def test_lots_keep_to_the_weights_only_with_enough_servers(servers):
    choices = {name: {"delay": 0, "weight": weight, "servers": servers} for name, weight in (("good", 9), ("bad", 1))}
    model = jaxteg.load({"transitions": {"lot": WORK} | choices, "places": {"p": place({"lot": 4}, ["good", "bad"])}})
    assert ("servers: infinite" in cautions(model)) == (servers == 1)
    if servers != 1:
        assert covers(jaxteg.simulate(model, rtol=0.02)["throughput"], 0.4)


def test_a_full_first_station_can_turn_arrivals_away():
    line = {"arrivals": "exponential(rate=2)", "stations": {"desk": {"delay": WORK, "servers": 3, "buffer": 0}}}
    assert "when_full" in cautions({"line": line}) and not cautions({"line": line | {"when_full": "wait"}})
    result = jaxteg.simulate(jaxteg.load({"line": line | {"when_full": "lose"}}), rtol=0.01)
    assert covers(result["throughput"], 2 * (1 - 4 / 19))  # Erlang B
    with pytest.raises(jaxteg.InputError, match="no `arrivals`"):
        jaxteg.load({"line": {"stations": [1], "when_full": "lose"}})
