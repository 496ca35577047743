"""The *inputs* of a model: the samples of measured times that its delays rest on, and the model with other ones."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from jaxteg.model.delays import Delay, Term
from jaxteg.model.expressions.tree import ZERO, apply, number
from jaxteg.model.model import Model
from jaxteg.model.net import Transition
from jaxteg.model.observations import MeasuredSource


class Input(NamedTuple):
    """One sample of measured times. Its `name` is its column's heading, or else that of a transition that uses it."""

    name: str
    source: MeasuredSource


@lru_cache(maxsize=32)
def inputs_of(model: Model) -> tuple[Input, ...]:
    """Those whose times vary. A column that serves several delays is one input."""

    def listed() -> Iterator[Input]:
        for transition in (t for structure in model.structures for t in structure.transitions.values()):
            for source in (variate.source for delay in transition.delays for variate in delay.variates()):
                if source and source.observations.times.min() < source.observations.times.max():
                    yield Input(source.observations.title or transition.name, source)

    by_source: dict[MeasuredSource, Input] = {}
    for found in listed():
        by_source.setdefault(found.source, found)
    names, seen, inputs = Counter(found.name for found in by_source.values()), Counter[str](), []
    for name, source in by_source.values():
        observed = source.observations
        name = f"{name} ({observed.table})" if names[name] > 1 and observed.title else name
        seen[name] += 1
        inputs.append(Input(f"{name} ({seen[name]})" if seen[name] > 1 else name, source))
    return tuple(inputs)


def with_inputs(model: Model, stand_in: Callable[[MeasuredSource], Term]) -> Model:
    """The model, in which each input's times are those of the `stand_in` for it."""
    sources = {found.source for found in inputs_of(model)}

    def changed_delay(delay: Delay) -> Delay:
        shift, terms = delay.shift, []
        for term in delay.terms:
            variate, factor = term.variate, term.scale
            if variate.source is None or variate.source not in sources:
                terms.append(Term(factor, replace(variate, parts=tuple(map(changed_delay, variate.parts)))))
                continue
            if variate.source.fit:  # whose own shift and scale have gone into those of the delay
                fitted = variate.source.fit.delay()
                factor = factor / fitted.scale
                shift = shift if fitted.shift == ZERO else apply("max", shift - factor * fitted.shift, number(0))
            other = stand_in(variate.source)
            terms.append(Term(factor * other.scale, other.variate))
        return Delay(shift, tuple(terms))

    def changed_transition(transition: Transition) -> Transition:
        if (handling := transition.handling).delays:
            cases = {
                key: case._replace(delay=case.delay and changed_delay(case.delay))
                for key, case in handling.cases.items()
            }
            changeovers = {pair: changed_delay(delay) for pair, delay in handling.changeovers.items()}
            handling = replace(handling, cases=cases, changeovers=changeovers)
        return replace(transition, delay=changed_delay(transition.delay), handling=handling)

    def changed(model: Model) -> Model:
        transitions = {name: changed_transition(transition) for name, transition in model.transitions.items()}
        alternatives = tuple(one._replace(model=changed(one.model)) for one in model.alternatives)
        return replace(model, transitions=transitions, alternatives=alternatives)

    return changed(model)
