"""Warnings about nets that follow the rules, but are unlikely to mean what their author thinks."""

import heapq
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxteg.model.expressions.tree import ONE, Expr, evaluate
from jaxteg.model.measures import measure_key
from jaxteg.model.moments import moments
from jaxteg.model.net import Place, Transition
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs

_NOTICEABLE = 0.001  # of a mean


class NetAtDesign(NamedTuple):
    transitions: Mapping[str, Transition]
    places: Mapping[str, Place]
    design: Mapping[str, float]

    def value(self, expr: Expr | None) -> float:
        """The expression's value at the design. None, as for infinite servers, gives infinity."""
        return float("inf") if expr is None else float(evaluate(expr, self.design))


def cut_normals(transitions: Mapping[str, Transition], designs: Designs) -> Iterator[str]:
    """Warnings for the normal delays whose cut at zero moves their mean."""
    for transition in transitions.values():
        for variate in (v for v in transition.delay.variates() if v.family == "normal"):
            mean = evaluate(variate.shape[0], designs.columns)
            cut = moments(variate.alone(), designs.columns).mean
            if np.any(cut > (1 + _NOTICEABLE) * mean):
                lift = np.max(cut / np.maximum(mean, TINY)) - 1
                by = f" by {lift:.1%}" if lift < 100 else ""  # from a mean near zero, a share says nothing
                yield (
                    f'{transition.where}: transition "{transition.name}": cutting the normal delay at zero '
                    f"raises its mean{by}. "
                    "Use lognormal or gamma for a time that varies this much."
                )


def eager_takers(net: NetAtDesign) -> Iterator[str]:
    """Warnings where a timed transition takes its tokens at its start (`reserve`), but they seem meant to stay."""
    inputs: dict[str, list[Place]] = {name: [] for name in net.transitions}
    outputs: dict[str, list[Place]] = {name: [] for name in net.transitions}
    for place in net.places.values():
        for name, _ in (*place.targets, *place.inhibits, *(place.sources if place.capacity else ())):
            inputs[name].append(place)
        for name, _ in place.sources:
            outputs[name].append(place)
    for place in net.places.values():
        for name, weight in place.targets:
            taker = net.transitions[name]
            if taker.races or taker.guard or taker.delay.is_zero or len(inputs[name]) > 1 or weight != ONE:
                continue
            lead = f'{place.where}: under the policy `reserve`, "{name}" takes each token of "{place.name}" at once'
            rivals = [net.transitions[other] for other, _ in place.targets if other != name]
            waiting = [rival for rival in rivals if len(inputs[rival.name]) > 1 or _is_short_staffed(rival, taker)]
            if waiting and _is_timeout(net, place, taker, waiting[0], outputs):
                yield (
                    f'{lead}, so none waits for "{waiting[0].name}". For a time-out or a failure that competes with '
                    "it, set `policy: race`."
                )
            if place.inhibits and _most_tokens(net, place, taker, outputs) <= net.value(taker.servers):
                yield (
                    f'{lead}, so it never inhibits "{place.inhibits[0][0]}". Set `policy: race`, under which a token '
                    "stays until the firing ends."
                )


def hasty_choices(net: NetAtDesign) -> Iterator[str]:
    """Warnings where a batch of tokens meets a choice among immediate transitions with too few servers.

    Under `reserve` all that can start does so before anything ends, and even an immediate firing takes a server.
    """
    for place in net.places.values():
        rivals = [net.transitions[name] for name, _ in place.targets]
        batch = max((net.value(weight) for _, weight in place.sources), default=0)
        if batch <= 1 or len(rivals) < 2 or not all(rival.delay.is_zero and not rival.races for rival in rivals):
            continue
        needs = {name: net.value(weight) for name, weight in place.targets}
        crowded = [rival.name for rival in rivals if batch > needs[rival.name] * net.value(rival.servers)]
        held_up = {name for other in net.places.values() if other is not place for name, _ in other.targets}
        if crowded and not all(rival.first_come for rival in rivals) and needs.keys() - held_up:
            yield (
                f'{place.where}: tokens reach "{place.name}" {batch:g} at a time, and "{crowded[0]}" is then busy with '
                "the first while its rivals take the next, whatever their weights and priorities. Give each of them "
                "`servers: infinite`."
            )


def stalling_speeds(net: NetAtDesign) -> Iterator[str]:
    """Warnings where a speed such as `2 * queue` drops to zero, since under `reserve` the token in work has left."""
    for place in net.places.values():
        for taker in (net.transitions[name] for name, _ in place.targets):
            leaf = measure_key("tokens", place.name)
            if taker.speed and not taker.races and taker.speed.leaves("measure") == (leaf,):
                empty, with_one = (evaluate(taker.speed, {**net.design, leaf: tokens}) for tokens in (0, 1))
                if empty == 0 < with_one:
                    yield (
                        f'{taker.where}: under the policy `reserve`, the token that "{taker.name}" works on has left '
                        f'"{place.name}", so the work stands still while no other waits. To count it, give '
                        "the transition `policy: race`."
                    )


def _is_short_staffed(rival: Transition, taker: Transition) -> bool:
    """Whether the timed `rival` can run out of servers, while `taker` cannot."""
    return taker.servers is None and rival.servers is not None and not rival.delay.is_zero


def _is_timeout(
    net: NetAtDesign, place: Place, taker: Transition, rival: Transition, outputs: dict[str, list[Place]]
) -> bool:
    """Whether `taker` looks like a time-out for `rival`, and not like routing by weight or an overflow."""
    if taker.weight != rival.weight:
        return False
    onward = [name for after in outputs[taker.name] for name, _ in after.targets]
    if not onward:
        return True
    comes_straight_back = all(outputs[name] == [place] for name in onward)
    return net.value(taker.priority) >= net.value(rival.priority) and (taker.servers is None or comes_straight_back)


def _most_tokens(net: NetAtDesign, place: Place, taker: Transition, outputs: dict[str, list[Place]]) -> float:
    """A bound on the tokens in `place` and in `taker` together: those of a circuit that nothing else feeds."""
    waiting, reached = [(0.0, taker.name)], set()
    while waiting:
        tokens, name = heapq.heappop(waiting)
        if name not in reached:
            reached.add(name)
            for after in (after for after in outputs[name] if after.sources == ((name, ONE),)):
                if after is place:
                    return tokens + net.value(place.tokens)
                for onward, _ in after.targets:
                    heapq.heappush(waiting, (tokens + net.value(after.tokens), onward))
    return float("inf")
