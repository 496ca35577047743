"""The first half of `analyze`: what one design's structure shows. `studies/reachability.py` adds its states."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from jaxteg.analysis.event_graphs.bounds import cycle_time_ceilings, server_loops, server_paces, slowest_is_reachable
from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.event_graphs.cycle_ratio import CycleRatio, critical_circuits, limiting_ratios
from jaxteg.analysis.event_graphs.event_graph import EventGraph, event_graph
from jaxteg.analysis.event_graphs.growth import growing_places
from jaxteg.analysis.event_graphs.liveness import describe_deadlock, firing_orders
from jaxteg.analysis.event_graphs.obstacles import maxplus_obstacle, repeats_with_calendars
from jaxteg.analysis.general_nets.aggregation import sizes
from jaxteg.analysis.general_nets.deadlock import describe_latent_deadlock
from jaxteg.analysis.general_nets.invariants import covering_circuits, incidence, semiflows, transposed
from jaxteg.analysis.recursion.derivation import Derivation
from jaxteg.analysis.stations import Load, loads_to_dict, station_loads
from jaxteg.analysis.theory import Theory
from jaxteg.formats.results import status_of
from jaxteg.model.connectivity import component_labels
from jaxteg.model.expressions.tree import ONE, evaluate
from jaxteg.model.model import Model, require_model
from jaxteg.model.products.in_order import overtakes
from jaxteg.model.rounding import VERY_CLOSE
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.space.designs import Designs

_MOST_CIRCUITS = 200
_MOST_COPIES = 500  # nodes of an unfolded graph for which upper bounds are worked out


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """What theory says of one design.

    None means that it does not say, as of the liveness of a large net with conflicts.

    Attributes:
        model: The model.
        design: The values of its variables.
        net_class: The kind of net in words, such as "event graph".
        event_graph: Whether each place has one transition before it and one after it.
        engine: The engine that would simulate it. It is None for a net without its timing.
        engine_reason: Why the max-plus recursion does not apply.
        components: The strongly connected sets of transitions.
        place_invariants: The sets of places whose weighted tokens never change, each with its `weights` and
            `tokens`.
        transition_invariants: The counts of firings that bring the marking back.
        invariants_complete: Whether those are all the minimal ones.
        place_bounds: The most tokens in each place, or None for no known limit. If `states` is known, they are
            reached.
        growing_places: The places whose tokens grow without limit.
        live: Whether every transition can always fire again.
        deadlock: How it can deadlock, in words.
        deterministic_cycle_time: The cycle time with every delay at its mean.
        period: With arc weights: the `firings` that restore the marking, and their `time`.
        bounds: The `low` and `high` bounds on the mean cycle time.
        upper_bounds: The upper bounds one by one, by their names.
        limit: What the cycle time tends to as tokens are added, and the transitions that then set it.
        critical_circuits: The circuits that set the deterministic cycle time, as lists of transitions.
        critical_places: The same circuits, as lists of places.
        critical_circuits_complete: Whether those are all of them.
        states: The number of reachable states that take time.
        states_unknown: Why the states could not be listed.
        timed_out: Whether that was because of the time limit.
        states_are_timed: Whether the delays are Markovian. If not, each is taken to last any time.
        dead_transitions: The transitions that can never fire.
        deadlock_count: The number of reachable deadlocks.
        deadlocks: The nearest 100. Each has its `marking`, a shortest firing `sequence`, what keeps `running`, its
            `probability`, and the `mean_time` to it.
        aggregate: For a model with choices: the size of the merged net, beside those of its alternatives.
        loads: A line's stations and resources, as objects.
        details: Whether a line's printed result also shows its net.
        warnings: Cautions about the model.
    """

    model: Model
    design: dict[str, Any]
    net_class: str
    event_graph: bool
    engine: str | None
    engine_reason: str | None
    components: list[list[str]]
    place_invariants: list[dict[str, Any]]
    transition_invariants: list[dict[str, int]]
    invariants_complete: bool
    warnings: tuple[str, ...]
    live: bool | None = None
    deadlock: str | None = None
    deterministic_cycle_time: float | None = None
    period: dict[str, Any] | None = None
    bounds: dict[str, float | None] = field(default_factory=lambda: {"low": None, "high": None})
    upper_bounds: dict[str, float] = field(default_factory=dict)
    critical_circuits: list[list[str]] = field(default_factory=list)
    critical_places: list[list[str]] = field(default_factory=list)
    critical_circuits_complete: bool = True
    growing_places: list[str] = field(default_factory=list)
    limit: dict[str, Any] | None = None
    aggregate: dict[str, Any] | None = None
    place_bounds: dict[str, int | None] = field(default_factory=dict)
    states: int | None = None
    states_unknown: str | None = None
    timed_out: bool = False
    states_are_timed: bool = False
    dead_transitions: list[str] | None = None
    deadlock_count: int | None = None
    deadlocks: list[dict[str, Any]] | None = None
    loads: list[Load] = field(default_factory=list)
    details: bool = False

    @property
    def stations(self) -> dict[str, dict[str, float | None]]:
        """For each station of a line: its `servers`, `passes` for each good part, `time`, `capacity` and `load`."""
        return dict(loads_to_dict(self.loads).get("stations", {}))

    @property
    def resources(self) -> dict[str, dict[str, float | None]]:
        """The same figures as in `stations`, for each shared resource of a line."""
        return dict(loads_to_dict(self.loads).get("resources", {}))

    @property
    def bottleneck(self) -> str | None:
        """The station or resource of a line with the least capacity."""
        return loads_to_dict(self.loads).get("bottleneck")

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        keys = (part.name for part in fields(self) if part.name not in ("model", "loads", "details", "timed_out"))
        closing = {"status": status_of(self.timed_out), "warnings": list(self.warnings)}
        return {key: getattr(self, key) for key in keys} | closing | loads_to_dict(self.loads)


def analyze(model: Model, design: Mapping[str, object] | None = None, *, details: bool = False) -> Analysis:
    """What the structure of one design shows: its liveness, invariants, bounds, critical circuits and loads."""
    whole = require_model(model)
    model, designs = model_and_design(model, design)
    values, circuits = designs[0], Circuits(model, model.runs_out)
    is_event_graph, reason = circuits.is_event_graph, _engine_reason(circuits, designs)
    engine = "maxplus" if reason is None else "event"
    matrix = incidence(model, values)
    places, transitions = semiflows(matrix), semiflows(transposed(model, matrix))
    complete = places is not None and transitions is not None
    if is_event_graph and places is None:
        places = covering_circuits(event_graph(model))
    has_no_open_end = all(bool(place.sources) == bool(place.targets) for place in model.places.values())
    if is_event_graph and transitions is None and has_no_open_end:
        transitions = [dict.fromkeys(model.transitions, 1)]
    tokens = {name: round(float(evaluate(place.tokens, values))) for name, place in model.places.items()}
    findings = ({} if is_event_graph else _long_run(model, designs)) | _timing(circuits, designs)
    return Analysis(
        model=model,
        design=values,
        net_class="event graph" if is_event_graph else _net_class(model),
        event_graph=is_event_graph,
        engine=None if model.untimed else engine,
        engine_reason=None if model.untimed else reason,
        components=_components(model),
        place_invariants=[{"weights": w, "tokens": sum(tokens[p] * n for p, n in w.items())} for w in places or ()],
        transition_invariants=transitions or [],
        invariants_complete=complete,
        aggregate=sizes(whole) if whole.choices else None,
        loads=station_loads(model, values),
        details=details,
        warnings=tuple(model.cautions(designs)),
        **{key: value for key, value in findings.items() if key in ("live", "deadlock") or not model.untimed},
    )


def _engine_reason(circuits: Circuits, design: Designs) -> str | None:
    model = circuits.model
    if obstacle := maxplus_obstacle(model, model.runs_out) or repeats_with_calendars(model):
        return obstacle.cause
    refusals = [] if circuits.dead(design)[0] else Derivation(model).refusals(design)
    return refusals[0].cause if refusals else None


def _long_run(model: Model, design: Designs) -> dict[str, Any]:
    """The fields of `Analysis` that flow balance and the search for a deadlock give, for a general net."""
    theory = Theory(model)
    findings: dict[str, Any] = {
        "growing_places": [name for name, flags in theory.overloaded(design, {}).items() if flags[0]]
    }
    if model.is_random and not model.runs_out and (deadlocks := theory.deadlocks(design)):
        findings |= {"live": False, "deadlock": describe_latent_deadlock(model.output, deadlocks[0])}
    return findings


def _net_class(model: Model) -> str:
    """The narrowest class in Petri net theory of a net that is not an event graph."""
    places = model.places.values()
    if any(place.inhibits for place in places):
        return "net with inhibitors"
    if any(weight != ONE for place in places for _, weight in place.sources + place.targets):
        joins = any(len(place.sources) > 1 or len(place.targets) > 1 for place in places)
        return "net with arc weights" if joins else "weighted event graph"
    inputs = Counter(name for place in places for name, _ in place.targets)
    outputs = Counter(name for place in places for name, _ in place.sources)
    if all(count == 1 for count in (*inputs.values(), *outputs.values())):
        return "state machine"
    rivals = [place.targets for place in places if len(place.targets) > 1]
    if not rivals:
        return "conflict-free net"
    return "free-choice net" if all(inputs[name] == 1 for arcs in rivals for name, _ in arcs) else "general net"


def _components(model: Model) -> list[list[str]]:
    """The transitions of each strongly connected component. A capacity ties a place's two sides together."""
    index = {name: i for i, name in enumerate(model.transitions)}
    links: list[tuple[int, int]] = []
    for node, place in enumerate(model.places.values(), len(index)):
        arcs = [(index[name], node) for name, _ in place.sources] + [(node, index[name]) for name, _ in place.targets]
        links += arcs + [(b, a) for a, b in arcs if place.capacity is not None]
    labels = component_labels(links, len(index) + len(model.places), "strong")
    groups: dict[int, list[str]] = {}
    for name, i in index.items():
        groups.setdefault(labels[i], []).append(name)
    return list(groups.values())


def _timing(circuits: Circuits, design: Designs) -> dict[str, Any]:
    """The fields of `Analysis` on liveness and, for a live net, on its cycle time, critical circuits and growth.

    It is empty if the net has no unweighted event graph. If random firings overtake, no upper bound is known.
    """
    model, unweighted = circuits.model, next(circuits.unweighted(design), None)
    if unweighted is None:
        return {}
    _, graph, cycles = unweighted
    means, lags = graph.means(design), graph.lags(design)
    if not firing_orders(graph, lags).live[0]:
        return {"live": False, "deadlock": describe_deadlock(graph, lags[0])}
    supplies = [name for name, place in model.places.items() if place.targets and not place.sources]
    if supplies:
        return {"live": False, "deadlock": f'nothing refills place "{supplies[0]}", so every run ends'}
    ratios, keeps_order = limiting_ratios(graph, means[0], lags[0]), not any(map(overtakes, model.transitions.values()))
    period = max((component.ratio for component in ratios), default=0.0)
    is_small = not graph.copies or len(graph.nodes) <= _MOST_COPIES
    has_ceilings = period and keeps_order and is_small and not model.runs_out
    ceilings = cycle_time_ceilings(graph, design, period) if has_ceilings else {}
    ceilings = ceilings or ({"longest_delays": period} if period and not graph.random else {})
    findings = {
        "live": True,
        "deterministic_cycle_time": period / cycles,
        "bounds": {"low": period / cycles, "high": max(min(ceilings.values()), period) / cycles if ceilings else None},
        "upper_bounds": {name: bound / cycles for name, bound in ceilings.items()},
        **_critical(graph, ratios if period else []),
    }
    if not circuits.is_event_graph:
        assert circuits.net is not None
        firings = {name: len(graph.copies_of(end)) for name, end in circuits.net.ends.items()}
        return findings | {"period": {"firings": firings, "time": period}}
    places = [name for name, grows in growing_places(graph, design).items() if grows[0]]
    return findings | {"growing_places": places, "limit": _limit(graph, design)}


def _critical(graph: EventGraph, ratios: list[CycleRatio]) -> dict[str, Any]:
    """The critical circuits by name. Copies of one circuit count once."""
    circuits = critical_circuits(graph, ratios, _MOST_CIRCUITS + 1)
    circuits.sort(key=lambda arcs: [graph.ends[name] for name in graph.transitions_on(arcs)])
    named = []
    for arcs in circuits[:_MOST_CIRCUITS]:
        places = [graph.arcs[a].name for a in arcs if graph.arcs[a].role in ("place", "room")]
        named.append((graph.transitions_on(arcs), list(dict.fromkeys(places)) if graph.copies else places))
    if graph.copies:
        named = list({(frozenset(names), frozenset(places)): (names, places) for names, places in named}.values())
    return {
        "critical_circuits": [names for names, _ in named],
        "critical_places": [places for _, places in named],
        "critical_circuits_complete": len(circuits) <= _MOST_CIRCUITS,
    }


def _limit(graph: EventGraph, design: Designs) -> dict[str, Any] | None:
    """`Analysis.limit`: the cycle time that the slowest transitions set, which no marking beats."""
    paces = dict(zip((graph.arcs[a].name for a in server_loops(graph)), server_paces(graph, design)[0], strict=True))
    if not (slowest := max(paces.values(), default=0.0)):
        return None
    return {
        "cycle_time": float(slowest),
        "transitions": [name for name, pace in paces.items() if pace >= slowest * (1 - VERY_CLOSE)],
        "reachable": bool(slowest_is_reachable(graph, design)[0]),
    }
