"""A net whose products keep their order, as one without products: each delay picks its case by the firing's product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

from jaxteg.model.delays import Delay, Mix, Variate
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import ONE, ZERO
from jaxteg.model.model import Model
from jaxteg.model.net import Transition
from jaxteg.model.products.handling import PLAIN_HANDLING
from jaxteg.model.products.in_order import PartOrder, part_order

_MOST_CHANGING = 256  # products, whose pairs make a table


@lru_cache(maxsize=256)
def without_products(model: Model) -> Model | InputError:
    """The model without products, or why its parts need their identity."""
    if not model.products:
        return model
    if isinstance(order := part_order(model), InputError):
        return order
    try:
        transitions = {name: _plain(model, order, transition) for name, transition in model.transitions.items()}
    except InputError as error:
        return error
    places = {name: replace(place, mix=()) for name, place in model.places.items()}
    return replace(model, transitions=transitions, places=places, products={}, sequence=())


def is_of_product(model: Model, transition: str, product: str) -> Delay:
    """A delay of 1 for each of the transition's parts that is of this product, and else of 0."""
    order = part_order(model)
    assert isinstance(order, PartOrder)
    made = order.visits[transition].delays
    return _picked(model, order, transition, [Delay(ONE if name == product else ZERO) for name in made])


def _plain(model: Model, order: PartOrder, transition: Transition) -> Transition:
    name, delay, times = transition.name, transition.delay, transition.handling.changeovers
    if name in order.visits and times:
        products = _numbered(order, name)
        if len(products) > _MOST_CHANGING or any(time.fails for time in times.values()):
            raise InputError(f'"{shorten(name)}" has changeovers that fail, or between over {_MOST_CHANGING} products')
        usual = times.get(None, Delay())
        cases = [times.get((last, new), Delay() if last == new else usual) for last in products for new in products]
        delay = _picked(model, order, name, cases, has_setting=True)
    elif name in order.visits:
        delays = list(order.visits[name].delays.values())
        delay = _with_shared_wear(name, delays, lambda cases: _picked(model, order, name, cases))
    if transition.speed is not None and not transition.speed.leaves("measure"):
        return replace(transition, delay=delay.times(ONE / transition.speed), speed=None, handling=PLAIN_HANDLING)
    return replace(transition, delay=delay, handling=PLAIN_HANDLING)


def _with_shared_wear(name: str, delays: Sequence[Delay], picked: Callable[[Sequence[Delay]], Delay]) -> Delay:
    """The products' `delays` as one. Failures stay outside the choice of a case, since all wear the same machine."""
    first = delays[0]
    if len(set(delays)) == 1:
        return first
    if not any(delay.fails for delay in delays):
        return picked(delays)
    machines = {
        (delay.shift, *((term.scale, replace(term.variate, parts=term.variate.parts[1:])) for term in delay.terms))
        for delay in delays
    }
    if len(machines) > 1 or not all(term.variate.fails for term in first.terms):
        raise InputError(f'"{shorten(name)}" fails in other ways for some products')
    terms = []
    for index, term in enumerate(first.terms):
        work = _with_shared_wear(name, [delay.terms[index].variate.parts[0] for delay in delays], picked)
        terms.append(replace(term, variate=replace(term.variate, parts=(work, *term.variate.parts[1:]))))
    return replace(first, terms=tuple(terms))


def _numbered(order: PartOrder, transition: str) -> list[str]:
    """The products that are made, and then the one that the machine is set for at first if that is never made."""
    visit = order.visits[transition]
    return list(dict.fromkeys([*visit.delays, *filter(None, [visit.setting])]))


def _picked(
    model: Model, order: PartOrder, transition: str, cases: Sequence[Delay], has_setting: bool = False
) -> Delay:
    visit, numbers = order.visits[transition], {name: n for n, name in enumerate(_numbered(order, transition))}
    rows = model.sequence or [(name, model.products[name].share) for name in visit.delays]
    distinct = {delay: position for position, delay in enumerate(dict.fromkeys(cases))}
    setting = numbers[visit.setting] if has_setting and visit.setting else None
    mix = Mix(order.source, tuple(numbers[name] for name, _ in rows), tuple(map(distinct.__getitem__, cases)), setting)
    shape = visit.ahead, visit.passing if model.sequence and has_setting else ONE, *(weight for _, weight in rows)
    return Variate("sequence" if model.sequence else "mix", shape, parts=tuple(distinct), mix=mix).alone()
