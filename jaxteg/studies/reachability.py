"""`analyze`: what one design's structure shows, and what its states show if they can be listed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from jaxteg.analysis import structure
from jaxteg.analysis.general_nets.deadlock import describe_latent_deadlock, describe_marking, is_searchable
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.general_nets.invariants import place_bounds
from jaxteg.analysis.structure import Analysis
from jaxteg.analysis.theory import Theory
from jaxteg.kernels.deadline import OutOfTimeError, current_deadline
from jaxteg.kernels.exact.chain import Chain
from jaxteg.kernels.exact.deadlocks import Deadlocks
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.exact.rules import StateDetail, plain_net, wired
from jaxteg.kernels.exact.states import explore
from jaxteg.model import limits
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.space.designs import Designs, spread_rows

_QUICK_STATES = 20_000  # for a line's summary, and beside a simulation
_SMALL_NET = 50  # places and transitions. The states of a larger net take longer, so fewer are listed.
_CHECKED_DESIGNS = 8
_LISTED_DEADLOCKS = 100


def analyze(model: Model, design: Mapping[str, object] | None = None, *, details: bool = False) -> Analysis:
    """The work of `jaxteg.analyze`: the findings from the structure, and those from the states if they are few."""
    analysis = structure.analyze(model, design, details=details)
    whole, (model, designs) = model, model_and_design(model, design)
    size = len(model.places) + len(model.transitions)
    most = limits.ANALYSED_STATES // math.ceil(size / _SMALL_NET)
    most = min(most, _QUICK_STATES) if analysis.loads and not details else most
    try:
        if analysis.growing_places:
            raise NoExactAnswerError(f'place "{analysis.growing_places[0]}" grows without limit')
        chain = _whole_chain(*model_and_design(plain_net(whole), design), most)
    except NoExactAnswerError as error:
        unknown = error.reason
    except OutOfTimeError:
        unknown = "the time limit came first"
    else:
        return replace(analysis, **_of_states(chain, analysis))
    return replace(analysis, states_unknown=unknown, place_bounds=place_bounds(model, designs[0]))


def _whole_chain(model: Model, design: Designs, most_states: int) -> Chain:
    """The chain of all states. These include the tokens of a place that nothing takes from, if they are bounded."""
    tick = current_deadline().check
    chain = Chain(explore(wired(model, design, StateDetail(any_delay=True)), most_states, tick))
    graph, stored = chain.graph, set(chain.graph.wired.rules.stored.tolist())
    bounded_sinks = _fed(chain, graph.arc_labels) - _fed(chain, graph.arc_labels[chain.on_circuits]) - stored
    if not bounded_sinks:
        return chain
    read = frozenset(graph.wired.wiring.net.counters[c].name for c in bounded_sinks)
    return Chain(explore(wired(model, design, StateDetail(read_places=read, any_delay=True)), most_states, tick))


def _fed(chain: Chain, arc_labels: np.ndarray) -> set[int]:
    """The counters that get tokens from the firings on these arcs of the chain."""
    fired = np.flatnonzero(chain.graph.by_symbol(np.bincount(arc_labels).astype(float)))
    return {c for a in fired.tolist() for c in chain.graph.wired.wiring.numbers[a].gives}


def _of_states(chain: Chain, analysis: Analysis) -> dict[str, Any]:
    """The fields of an `Analysis` that the states give."""
    graph, wired_net, model = chain.graph, chain.graph.wired, chain.graph.wired.structure
    net, stored = wired_net.net, set(wired_net.rules.stored.tolist())
    counts = graph.by_symbol(np.bincount(graph.arc_labels).astype(float))
    fed = {c for a, amounts in enumerate(wired_net.wiring.numbers) if counts[a] for c in amounts.gives}
    is_timed = wired_net.is_markovian and not model.untimed
    # The last transition of a net without timing is not meant as an output.
    deadlocks = Deadlocks(chain, of_output=not (bool(model.untimed) and model.guesses_output))
    listed = _listed(deadlocks, is_timed)
    fields = {
        "states": int(graph.takes_time.sum()),
        "states_are_timed": is_timed,
        "place_bounds": {n: None if c in fed - stored else int(graph.highest[c]) for n, c in net.places.items()},
        "dead_transitions": [name for name in model.transitions if not counts[net.named(name)].any()],
        "deadlock_count": len(deadlocks.classes),
        "deadlocks": listed,
    }
    transitions = [a for a, activity in enumerate(net.activities) if not activity.is_hold]
    is_live = bool((chain.fired[:, transitions].sum(1) == len(transitions)).all())
    if not deadlocks:
        return fields | {"live": is_live, "deadlock": None}
    if is_timed and chain.time_passes:
        how = analysis.deadlock if analysis.event_graph else deadlocks.described()
    else:
        marking = describe_marking(listed[0]["marking"]) or "with no tokens"
        how = analysis.deadlock or f"it can come to a halt in the marking {marking}"
    return fields | {"live": False, "deadlock": how}


def _listed(deadlocks: Deadlocks, is_timed: bool) -> list[dict[str, Any]]:
    """The first deadlocks, in the form of `Analysis.deadlocks`."""
    chain, records = deadlocks.chain, []
    for closed, state in islice(deadlocks.entrances.items(), _LISTED_DEADLOCKS) if deadlocks else ():
        running = [chain.graph.wired.net.activities[a].label for a in np.sort(chain.fired[[closed]].indices)]
        records.append(
            deadlocks.way_to(state)._asdict()
            | {"running": running}
            | {"probability": float(chain.chances[closed]) if is_timed else None}
            | {"mean_time": float(chain.mean_times[closed]) if is_timed else None}
        )
    return records


def latent_deadlocks(theory: Theory, designs: Designs) -> dict[int, str]:
    """By row, in words: how a design can deadlock, though no replication has. A large batch is only sampled.

    The states say so for certain, and how soon, if the net is Markovian and small. They are only listed where the
    search by structure has found a deadlock, or cannot look for one.
    """
    model, marked = theory.model, theory.deadlocks(designs)
    reasons = {row: describe_latent_deadlock(model.output, marking) for row, marking in marked.items()}
    is_searched = model.inventory or all(is_searchable(event_net(net_model)) for net_model in model.structures)
    unsearched = [] if is_searched else spread_rows(len(designs), _CHECKED_DESIGNS).tolist()
    for row in [*marked, *unsearched][:_CHECKED_DESIGNS]:
        try:
            reasons[row] = _exact_deadlock(model, designs[row : row + 1])
        except NoExactAnswerError:
            break
    return {row: how for row, how in sorted(reasons.items()) if how}


def with_exact_deadlock(seen: str, model: Model, design: Designs) -> str:
    """The description `seen` of a simulated deadlock, with its chance and mean time if the states give them."""
    try:
        how = _exact_deadlock(model, design)
    except InputError:
        return seen
    return f"{seen}. By its Markov chain, {how}" if how else seen


def _exact_deadlock(model: Model, design: Designs) -> str:
    """How one design deadlocks, in words; empty if it cannot."""
    chain = Chain(explore(wired(model, design, StateDetail()), _QUICK_STATES))
    deadlocks = Deadlocks(chain, of_output=True)
    return deadlocks.described() if deadlocks and chain.time_passes else ""
