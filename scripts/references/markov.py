"""Small random Markovian nets, and their long run by a plain Python chain that shares no code with jaxteg."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import jaxteg


@dataclass
class Step:
    """A transition. Places are numbers."""

    takes: dict[int, int]
    gives: dict[int, int]
    rate: float | None = None  # of each phase; None if it is immediate
    phases: int = 1
    servers: float = 1
    priority: int = 0
    weight: float = 1
    below: tuple[int, int] | None = None  # an inhibitor: the place, and the tokens that stop it
    ordered: tuple[int, int] | None = None  # a guard: the first place has at most as many tokens as the second
    faster: int | None = None  # the place with whose tokens its speed grows


class State(NamedTuple):
    marking: tuple[int, ...]
    running: tuple[tuple[int, ...], ...]  # by transition: the phase of each firing


class Move(NamedTuple):
    rate: float  # or weight
    after: State
    finishes: int | None  # the transition whose firing the move ends


@dataclass
class SmallNet:
    steps: list[Step]
    tokens: tuple[int, ...]
    races: bool  # whether the policy is `race`, and not `reserve`

    def model(self) -> jaxteg.Model:
        transitions = {}
        for t, step in enumerate(self.steps):
            keys = {"delay": f"erlang(k={step.phases}, mean={step.phases / step.rate})" if step.rate else 0}
            keys |= {"servers": "infinite" if step.servers == math.inf else step.servers}
            keys |= {"priority": step.priority, "weight": step.weight}
            keys |= {"guard": "p{} <= p{}".format(*step.ordered)} if step.ordered else {}
            transitions[f"t{t}"] = keys | ({} if step.faster is None else {"speed": f"1 + p{step.faster} / 2"})
        places = {
            f"p{p}": {
                "tokens": tokens,
                "from": {f"t{t}": step.gives[p] for t, step in enumerate(self.steps) if p in step.gives},
                "to": {f"t{t}": step.takes[p] for t, step in enumerate(self.steps) if p in step.takes},
                "inhibits": {f"t{t}": s.below[1] for t, s in enumerate(self.steps) if s.below and s.below[0] == p},
            }
            for p, tokens in enumerate(self.tokens)
        }
        policy = "race" if self.races else "reserve"
        return jaxteg.load({"policy": policy, "transitions": transitions, "places": places, "output": "t0"})

    def _allowed(self, step: Step, marking: tuple[int, ...]) -> int:
        """The number of firings of `step` that the marking enables at once."""
        if step.below and marking[step.below[0]] >= step.below[1]:
            return 0
        if step.ordered and marking[step.ordered[0]] > marking[step.ordered[1]]:
            return 0
        return int(min(step.servers, *(marking[p] // count for p, count in step.takes.items())))

    def _with_clocks(self, state: State) -> State:
        """Under `race` each timed transition has as many clocks as the marking allows."""
        if not self.races:
            return state
        counts = [self._allowed(step, state.marking) if step.rate else 0 for step in self.steps]
        return State(
            state.marking, tuple((*phases, *[0] * n)[:n] for phases, n in zip(state.running, counts, strict=True))
        )

    def _changed(self, state: State, t: int, running: tuple[int, ...], takes: bool, gives: bool) -> State:
        step = self.steps[t]
        marking = (n - takes * step.takes.get(p, 0) + gives * step.gives.get(p, 0) for p, n in enumerate(state.marking))
        return self._with_clocks(
            State(tuple(marking), (*state.running[:t], tuple(sorted(running)), *state.running[t + 1 :]))
        )

    def instant_moves(self, state: State) -> list[Move]:
        """Under `race` an immediate transition fires. Under `reserve` all start that can, and then one ends."""
        steps, running = list(enumerate(self.steps)), state.running
        ready = [
            (t, step)
            for t, step in steps
            if self._allowed(step, state.marking) and (not step.rate if self.races else len(running[t]) < step.servers)
        ]
        ready = [(t, step) for t, step in ready if step.priority == max(other.priority for _, other in ready)]
        if self.races:
            return [Move(step.weight, self._changed(state, t, (), True, True), t) for t, step in ready]
        if ready:
            return [Move(s.weight, self._changed(state, t, (*running[t], 0), True, False), None) for t, s in ready]
        ended = sorted((-step.priority, t) for t, step in steps if not step.rate and running[t])
        return [Move(1, self._changed(state, t, running[t][1:], False, True), t) for _, t in ended[:1]]

    def timed_moves(self, state: State) -> Iterator[Move]:
        for t, (step, phases) in enumerate(zip(self.steps, state.running, strict=True)):
            rate = (step.rate or 0) * (1 if step.faster is None else 1 + state.marking[step.faster] / 2)
            for index, phase in enumerate(phases):
                others = phases[:index] + phases[index + 1 :]
                if phase + 1 < step.phases:
                    yield Move(rate, self._changed(state, t, (*others, phase + 1), False, False), None)
                else:
                    yield Move(rate, self._changed(state, t, others, self.races, True), t)

    def long_run(self, most_states: int = 400) -> dict[str, float] | None:
        """Each throughput, utilization and mean of tokens. None if the net is too large, or time can stand still."""
        first = self._with_clocks(State(self.tokens, ((),) * len(self.steps)))
        states, numbers = [first], {first: 0}
        rates, firings = np.zeros((most_states, most_states)), np.zeros((most_states, len(self.steps)))
        timed = np.zeros(most_states, bool)
        for source, state in enumerate(states):  # grows as it is read
            instant = self.instant_moves(state)
            timed[source] = not instant
            for rate, after, finishes in instant or self.timed_moves(state):
                if after not in numbers:
                    if len(states) == most_states:
                        return None
                    numbers[after] = len(states)
                    states.append(after)
                rate /= sum(move.rate for move in instant) or 1
                rates[source, numbers[after]] += rate
                firings[source, finishes or 0] += rate * (finishes is not None)
        size = len(states)
        rates, firings, timed = rates[:size, :size], firings[:size], timed[:size]
        onward = np.eye(size) - rates * ~timed[:, None]
        if np.linalg.matrix_rank(onward, 1e-9) < size:
            return None
        visits = np.linalg.inv(onward)  # from each state, up to the first one that takes time
        flows = (rates @ visits)[timed]
        shares = visits[0, timed] @ _limit(flows[:, timed])
        throughputs = shares @ (firings[timed] + flows[:, ~timed] @ firings[~timed])
        lasting = [state for state, is_timed in zip(states, timed, strict=True) if is_timed]
        tokens = shares @ np.array([state.marking for state in lasting])
        busy = shares @ np.array([list(map(len, state.running)) for state in lasting])
        means = {f"tokens(p{p})": mean for p, mean in enumerate(tokens)}
        for t, step in enumerate(self.steps):
            means[f"throughput(t{t})"] = throughputs[t]
            means[f"utilization(t{t})"] = busy[t] / (1 if step.servers == math.inf else step.servers)
        return means


def _limit(rates: np.ndarray) -> np.ndarray:
    """Row i has the long-run shares of time from state i. It squares the chances of a short step, 50 times."""
    chances = np.eye(len(rates)) + (rates - np.diag(rates.sum(1))) / (1 + 2 * rates.sum(1).max())
    for _ in range(50):
        chances = chances @ chances
        chances /= chances.sum(1, keepdims=True)
    return chances


def random_small_net(rng: np.random.Generator) -> SmallNet:
    """A ring of places with further transitions across it. Each gives as many tokens as it takes."""
    size, races = int(rng.integers(2, 5)), bool(rng.integers(2))

    def some(count: int) -> dict[int, int]:
        chosen = rng.integers(size, size=count).tolist()
        return {p: chosen.count(p) for p in chosen}

    steps = [Step({p: 1}, {(p + 1) % size: 1}) for p in range(size)]
    steps += [Step(some(count), some(count)) for count in rng.integers(1, 3, rng.integers(1, 4)).tolist()]
    for t, step in enumerate(steps):
        if t == 0 or rng.random() < 0.7:
            step.rate, step.servers = round(rng.uniform(0.3, 3), 2), [1, 1, 2, math.inf][rng.integers(4)]
            step.faster = int(rng.integers(size)) if rng.random() < 0.2 else None
        step.weight, step.priority = float(rng.integers(1, 4)), int(rng.random() < 0.15)
        step.below = (int(rng.integers(size)), int(rng.integers(1, 4))) if rng.random() < 0.2 else None
        step.ordered = tuple(rng.choice(size, 2, replace=False).tolist()) if rng.random() < 0.15 else None
    for step in steps:
        # Which of its clocks a rival stops is a rule of jaxteg's own, so only the event kernel can check that.
        has_rival = any(other is not step and other.takes.keys() & step.takes.keys() for other in steps)
        if step.rate and rng.random() < 0.4 and not (races and (has_rival or step.servers > 1)):
            step.phases = int(rng.integers(2, 4))
    tokens = some(int(rng.integers(2, 5)))
    return SmallNet(steps, tuple(tokens.get(p, 0) for p in range(size)), races)
