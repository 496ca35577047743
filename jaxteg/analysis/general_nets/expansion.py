"""Nets derived from a model for the MILP form (Zhang, Alfieri and Matta, section 3.2)."""

from dataclasses import replace

from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.model.delays import Delay
from jaxteg.model.errors import InputError, listing
from jaxteg.model.expressions.tree import ONE, number
from jaxteg.model.model import Model
from jaxteg.model.net import Arcs, Place


def _unused(name: str, model: Model) -> str:
    while name in model.places or name in model.transitions:
        name += "_"
    return name


def expanded(model: Model) -> Model:
    """The model with each timed transition that can overlap itself split into a start, a place and the work."""
    transitions, places = dict(model.transitions), dict(model.places)
    for name, transition in model.transitions.items():
        fed = any(name in dict(place.targets) for place in model.places.values())
        if transition.servers == ONE or transition.delay.is_zero or not fed or transition.races:
            continue
        begin, begun = _unused(f"{name}_start", model), _unused(f"{name}_started", model)

        def moved(arcs: Arcs, name: str = name, begin: str = begin) -> Arcs:
            return tuple((begin if end == name else end, weight) for end, weight in arcs)

        places = {key: replace(p, targets=moved(p.targets), inhibits=moved(p.inhibits)) for key, p in places.items()}
        places[begun] = Place(begun, ((begin, ONE),), ((name, ONE),))
        if transition.servers is not None:
            idle = _unused(f"{name}_idle", model)
            places[idle] = Place(idle, ((name, ONE),), ((begin, ONE),), transition.servers)
        transitions[begin] = replace(transition, name=begin, delay=Delay(), servers=None, speed=None, where="")
        transitions[name] = replace(transition, servers=None, guard=None, first_come=(), in_turn=())
    return replace(model, transitions=transitions, places=places)


def cut_short(model: Model, firings: int) -> Model:
    """A model that runs out: each source, or without any the output, fires at most `firings` times."""
    if model.runs_out:
        return model
    fed = {name for p in model.places.values() for name, _ in p.targets if [s for s, _ in p.sources] != [name]}
    sources = [name for name in model.transitions if name not in fed] or [model.output]
    supplies = [Place(_unused(f"{name}_supply", model), (), ((name, ONE),), number(firings)) for name in sources]
    return replace(model, places={**model.places, **{place.name: place for place in supplies}})


def without_chance(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model with equal priorities settled by name instead of by weight, and a warning if that changes anything."""
    if model.products:
        raise InputError("a MILP cannot follow parts with an identity. Use --method sequential.", model.source)
    net = event_net(model)
    tied = [
        net.activities[a].name
        for group in net.rivals
        if len({net.activities[a].priority for a in group}) < len(group)
        for a in group
    ]
    if not tied:
        return model, ()
    names = sorted(model.transitions, key=lambda key: model.transitions[key].name)
    size = number(len(model.transitions) + 1)
    transitions = {
        key: replace(t, priority=t.priority * size - number(names.index(key) + 1))
        for key, t in model.transitions.items()
    }
    warning = (
        f"{model.source}: a MILP has no chance, so among rivals of equal priority ({listing(dict.fromkeys(tied))}) "
        "the first by name wins. Give them priorities to choose the order."
    )
    return replace(model, transitions=transitions), (warning,)
