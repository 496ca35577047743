"""Measure the exact engine on one core, through the public API.

python -m scripts.benchmarks.exact [PART ...]      parts: storm, refusals

`storm` needs stormpy. It solves the kanban net of Ciardo and Tilgner with 1 to 5 cards, or as many as `storm=4` says.
Both tools build the chain and find the throughput, each in a new process, after a small net to warm up.
"""

import resource
import tempfile
from pathlib import Path
from typing import NamedTuple

import jaxteg
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from scripts.parts import isolated, run_parts, timed

_KANBAN = Path(__file__).parents[2] / "configs" / "ciardo_kanban.yaml"


class Measured(NamedTuple):
    seconds: float
    throughput: float
    states: int
    gibibytes: float


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def by_jaxteg(cards: int) -> Measured:
    model = jaxteg.load(_KANBAN)
    jaxteg.simulate(model, {"cards": 2}, engine="exact")
    seconds, result = timed(lambda: jaxteg.simulate(model, {"cards": cards}, engine="exact"))
    return Measured(seconds, float(result["throughput"].mean[0]), int(result.states[0]), _peak())


def _in_prism(cards: int) -> str:
    """The kanban net in PRISM's language: a variable for each place, and a command for each transition."""
    model = jaxteg.load(_KANBAN)
    lines, rewards = ["ctmc", "module net"], ""
    lines += [f"{name} : [0..{cards}] init {cards * name.startswith('cards')};" for name in model.places]
    for name, transition in model.transitions.items():
        inputs = [place_name for place_name, place in model.places.items() if name in dict(place.targets)]
        outputs = [place_name for place_name, place in model.places.items() if name in dict(place.sources)]
        enabled = " & ".join(f"{place} > 0" for place in inputs)
        changes = [f"({place}' = {place} - 1)" for place in inputs] + [f"({place}' = {place} + 1)" for place in outputs]
        rate = 1 / transition.delay.terms[0].scale.value
        lines.append(f"<> {enabled} -> {rate!r} : {' & '.join(changes)};")
        rewards = f"rewards {enabled} : {rate!r}; endrewards" if name == model.output else rewards
    return "\n".join([*lines, "endmodule", rewards])


def by_storm(cards: int) -> Measured:
    """Solves the kanban net with Storm's sparse engine, and its default solver and precision."""
    import stormpy

    def solve(size: int) -> tuple[float, int]:
        with tempfile.NamedTemporaryFile("w", suffix=".sm") as file:
            print(_in_prism(size), file=file, flush=True)
            program = stormpy.parse_prism_program(file.name)
        questions = stormpy.parse_properties("R=? [ LRA ]", context=program)
        chain = stormpy.build_model(program, questions)
        answer = stormpy.model_checking(chain, questions[0])
        return answer[chain.initial_states[0]].value, chain.nr_states

    solve(1)
    seconds, answer = timed(lambda: solve(cards))
    return Measured(seconds, *answer, _peak())


def storm(most_cards: int = 5) -> None:
    print(
        "| Cards | States | Throughput | Seconds | GiB | Storm: difference | Seconds | GiB | jaxteg's time by Storm's |"
    )
    print("|---" * 9 + "|")
    for cards in range(1, most_cards + 1):
        ours, theirs = isolated(1, by_jaxteg, cards), isolated(1, by_storm, cards)
        assert ours.states == theirs.states
        print(
            f"| {cards} | {ours.states:,} | {ours.throughput:.9f} | {ours.seconds:.2f} | {ours.gibibytes:.1f} "
            f"| {abs(theirs.throughput - ours.throughput):.0e} | {theirs.seconds:.2f} | {theirs.gibibytes:.1f} "
            f"| {ours.seconds / theirs.seconds:.2f} |",
            flush=True,
        )


def _too_large(name: str) -> jaxteg.Model:
    if name == "kanban net with 8 cards":
        return jaxteg.load(_KANBAN).with_values(cards=8)
    count = {"open queue": 1, "20 open queues": 20}.get(name)
    if count:
        transitions = {f"t{i}": f"exponential(rate={1 + min(i, 1)})" for i in range(count + 1)}
        places = {f"p{i}": {"from": f"t{i}", "to": f"t{i + 1}"} for i in range(count)}
    else:
        transitions = {f"t{i}": "exponential(rate=1)" for i in range(500)}
        places = {f"p{i}": {"from": f"t{i}", "to": f"t{(i + 1) % 500}", "tokens": int(i % 5 == 0)} for i in range(500)}
    return jaxteg.load({"format": 1, "policy": "race", "transitions": transitions, "places": places})


def refused(name: str) -> str:
    jaxteg.simulate(jaxteg.load(_KANBAN), {"cards": 1}, engine="exact")
    model = _too_large(name)

    def attempt() -> str:
        try:
            jaxteg.simulate(model, engine="exact")
        except NoExactAnswerError as error:
            return error.reason
        raise AssertionError(f"{name} was solved")

    seconds, reason = timed(attempt)
    return f"{name}: {seconds:.1f} s, {_peak():.1f} GiB: {reason}"


def refusals() -> None:
    for name in ("open queue", "20 open queues", "kanban net with 8 cards", "loop of 500 stations"):
        print(isolated(1, refused, name), flush=True)


if __name__ == "__main__":
    run_parts(storm, refusals)
