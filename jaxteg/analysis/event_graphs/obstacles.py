"""Why a net is not an event graph, and why the max-plus recursion cannot take it."""

from collections.abc import Callable
from functools import lru_cache, partial

from jaxteg.analysis.event_graphs.anonymous import without_products
from jaxteg.analysis.event_graphs.event_graph import event_graph
from jaxteg.analysis.event_graphs.working_time import averaged
from jaxteg.analysis.recursion.forks import find_forks
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.tree import ONE, ZERO
from jaxteg.model.model import Model
from jaxteg.model.net import Place, Transition
from jaxteg.model.products.in_order import overtakes


def beyond_plain_firing(transition: Transition, policy: str) -> str | None:
    """A feature of the transition that only the event-driven kernel can follow, in words; or None."""
    if transition.guard is not None:
        return "a guard"
    if transition.speed is not None:
        return "a speed that changes"
    if transition.first_come:
        return "`first_come`"
    return "a policy of its own" if transition.races != (policy == "race") else None


def structural_obstacle(model: Model) -> InputError | None:
    """Why the net is not an event graph, or None if it is one."""
    return _obstacle(model, _beyond_event_graphs)


def plain_obstacle(model: Model) -> InputError | None:
    """Why the net is not *plain*, or None. A plain net is an event graph whose firings end in their order of start."""
    for transition in filter(overtakes, model.transitions.values()):
        cause = f'transition "{transition.name}" has parallel servers with a random delay, so parts overtake'
        return InputError(cause, transition.where)
    return structural_obstacle(model)


@lru_cache(maxsize=1024)
def maxplus_obstacle(model: Model, is_finite: bool = False) -> InputError | None:
    """Why no design of this net has a recursion, in a run that `is_finite` or in the long run.

    If None, `Derivation` may still refuse some designs.
    """
    if isinstance(plain := without_products(model), InputError):
        obstacle: InputError | None = plain
    else:
        obstacle = _obstacle(averaged(model).model, partial(_beyond_recursions, plain)) or _beyond_forks(model)
    if obstacle and model.line and (keys := model.line.slow_key):
        return InputError(keys, obstacle.where)
    if not obstacle and is_finite and (obstacle := plain_obstacle(model)):
        return InputError(f"the run ends, and {obstacle.cause}", obstacle.where)
    return obstacle


def paths_obstacle(model: Model) -> InputError | None:
    """Why a sample path of the net has no derivative that shows what a change would do in the long run, or None."""
    if obstacle := maxplus_obstacle(model):
        return obstacle
    for name in averaged(model).hours:
        return InputError(f'transition "{name}" follows a calendar', model.transitions[name].where)
    return InputError("its parts have products", model.source) if model.products else None


def repeats_with_calendars(model: Model) -> InputError | None:
    """Why the event-driven kernel suits the net better, though it may have a recursion; or None."""
    if has_chance(model) or not any(averaged(structure).hours for structure in model.structures):
        return None
    return InputError("it has calendars and nothing random, so one run to the end of their period is exact")


def _beyond_forks(model: Model) -> InputError | None:
    try:
        if has_forks(model):
            find_forks(model, event_graph(model))
    except InputError as error:
        return error
    return None


def has_forks(model: Model) -> bool:
    return any(len(place.targets) > 1 for place in model.places.values())


def has_chance(model: Model) -> bool:
    """Whether two replications of the recursion can differ."""
    return model.is_random or any(map(has_forks, model.structures))


def _obstacle(model: Model, cause_in: Callable[[Place], str | None]) -> InputError | None:
    if model.inventory:
        return InputError("an inventory is not a net", model.source)
    if model.products:
        return InputError("its parts have an identity", model.source)
    for place in model.places.values():
        if cause := cause_in(place) or _holds_back(place):
            return InputError(f'place "{place.name}" {cause}', place.where)
    for transition in model.transitions.values():
        if cause := beyond_plain_firing(transition, model.policy):
            return InputError(f'transition "{transition.name}" has {cause}', transition.where)
    if not model.runs_out and len(model.lasting) < len(model.transitions):
        first = next(transition for name, transition in model.transitions.items() if name not in model.lasting)
        return InputError(f'transition "{first.name}" comes to an end while the output goes on', first.where)
    return None


def _holds_back(place: Place) -> str | None:
    """How the place stops a transition in a way that no arc of a graph can express, in words; or None."""
    if place.inhibits:
        return "inhibits a transition"
    is_dead_end = place.capacity is not None and place.sources and not place.targets
    return "has a capacity but no way out" if is_dead_end else None


def _conflict(place: Place) -> str:
    return f"feeds several transitions ({listing(name for name, _ in place.targets)}), which is a conflict"


def _merge(place: Place) -> str:
    return f"is fed by several transitions ({listing(name for name, _ in place.sources)})"


def _beyond_event_graphs(place: Place) -> str | None:
    if len(place.targets) > 1:
        return _conflict(place)
    if len(place.sources) > 1:
        return _merge(place)
    return "has an arc weight other than 1" if any(n != ONE for _, n in place.sources + place.targets) else None


def _beyond_recursions(model: Model, place: Place) -> str | None:
    if len(place.targets) > 1 and not _routes_at_random(model, place):
        return _conflict(place)
    return f"has a capacity and {_merge(place)}" if len(place.sources) > 1 and place.capacity is not None else None


def _routes_at_random(model: Model, place: Place) -> bool:
    """Whether each token leaves the place at once, by a route that depends only on the transitions' weights."""
    is_plain = len(place.sources) == 1 and place.tokens == place.delay == ZERO and place.capacity is None
    if not is_plain or model.policy != "reserve":
        return False
    source, ways = model.transitions[place.sources[0][0]], {name: model.transitions[name] for name, _ in place.targets}
    # A way with one server could still be taken when a second token comes at the same instant.
    comes_singly = source.servers == place.sources[0][1] == ONE and not source.delay.is_zero
    return (
        all(way.delay.is_zero and not way.guard and (way.servers is None or comes_singly) for way in ways.values())
        and len({way.priority for way in ways.values()}) == 1
        and not any(name in ways for other in model.places.values() if other is not place for name in _held_up(other))
    )


def _held_up(place: Place) -> list[str]:
    """The transitions that may have to wait for this place's tokens or its room."""
    arcs = place.targets if place.capacity is None else place.targets + place.sources
    return [name for name, _ in arcs]
