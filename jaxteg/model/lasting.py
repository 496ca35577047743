"""Which transitions can fire for ever, in a net with a trace or with a place that nothing refills."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, eye_array, hstack, vstack

from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.net import Place, Transition


def lasting_transitions(
    transitions: Mapping[str, Transition], places: Mapping[str, Place], design: Mapping[str, Any]
) -> list[str]:
    """The transitions in some repeatable pattern of firings that uses no tokens up, and that chance cannot drain.

    A rework loop is such a pattern, but its parts take the exit sooner or later. So a place counts as drained if it
    also feeds an exit: a transition outside the pattern, which only a lack of tokens in this place keeps from lasting.
    """
    allowed = np.array([transition.delay.firings is None for transition in transitions.values()])
    if allowed.all() and not any(place.targets and not place.sources for place in places.values()):
        return list(transitions)  # there is no trace, and no input place that nothing refills
    index = {name: t for t, name in enumerate(transitions)}
    gains = _gains(index, places, design)
    while True:
        lasting, before = _repetitive(gains, allowed), allowed.copy()
        for row, place in enumerate(places.values()):
            staying = [name for name, _ in place.targets if lasting[index[name]]]
            leaving = [
                index[name]
                for name, _ in place.targets
                if not lasting[index[name]]
                and not any(_always_beats(transitions[s], transitions[name], design) for s in staying)
            ]
            if staying and leaving and _repetitive(gains[np.arange(gains.shape[0]) != row], before)[leaving].any():
                allowed[[index[name] for name in staying]] = False
        if (allowed == before).all():
            return [name for name, lasts in zip(transitions, lasting, strict=True) if lasts]


def _always_beats(first: Transition, second: Transition, design: Mapping[str, Any]) -> bool:
    """Whether `first` is immediate and has the higher priority, so that `second` never gets a token that both want."""
    return first.delay.is_zero and bool(evaluate(first.priority, design) > evaluate(second.priority, design))


def _gains(index: dict[str, int], places: Mapping[str, Place], design: Mapping[str, Any]) -> csr_array:
    """The incidence matrix, places by transitions, with further rows for the room in places that have a capacity."""
    entries = [
        (row, index[name], sign * max(float(evaluate(weight, design)), 1.0))
        for row, place in enumerate(places.values())
        for sign, arcs in ((1, place.sources), (-1, place.targets))
        for name, weight in arcs
    ]
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    tokens = coo_array((values, (rows.astype(int), columns.astype(int))), (len(places), len(index))).tocsr()
    return vstack([tokens, -tokens[np.flatnonzero([place.capacity is not None for place in places.values()])]]).tocsr()


def _repetitive(gains: csr_array, allowed: np.ndarray) -> np.ndarray:
    """A mask of the `allowed` transitions that can fire at a positive rate without any place losing tokens."""
    from scipy.optimize import linprog

    count = len(allowed)
    # Each rate is split into a part up to 1, of which there is to be as much as possible, and the rest.
    bounds = [(0, most if may_fire else 0) for most in (1, None) for may_fire in allowed]
    both = hstack([eye_array(count)] * 2)
    solved = linprog([-1] * count + [0] * count, -gains @ both, np.zeros(gains.shape[0]), bounds=bounds)
    return solved.x[:count] > 0.5
