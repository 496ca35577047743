"""Writes a net with products out as a plain one, with a copy of a place for each product and step that it can hold.

Only where it has to. A part's product is drawn at the first transition that tells products apart, and forgotten after
the last. Between those, a place is *split*. The exact engine then has far fewer states.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from jaxteg.model import limits
from jaxteg.model.connectivity import reachable
from jaxteg.model.document import Entry, Sections
from jaxteg.model.draft import Arcs, DraftTransition, NetDraft, each, joined, named
from jaxteg.model.errors import InputError, shorten
from jaxteg.model.expressions.tree import ONE, ZERO
from jaxteg.model.measures import OF_TRANSITION, QUOTED, Measure, measure_key, quoted, spelled
from jaxteg.model.model import Model
from jaxteg.model.net import Transition
from jaxteg.model.part_flow import part_flow
from jaxteg.model.products.graph import PartNode, Taking, part_graph
from jaxteg.model.products.handling import Step
from jaxteg.model.products.reader import HANDLING_KEYS, changeover_entries

_MEASURE = re.compile(rf"\b(\w+)\(((?:{QUOTED}|[^()])*)\)")


class NoPlainNetError(InputError):
    """The net has a key that no plain net can stand for."""


def unfolded(model: Model, sections: Sections) -> tuple[Sections, str]:
    """The `sections` from which a model with products was read, as those of a plain net; and its output."""
    return _Unfolding(model, sections).written()


class _Unfolding:
    def __init__(self, model: Model, sections: Sections) -> None:
        self.model, self.sections, self.graph, self.draft = model, sections, part_graph(model), NetDraft()
        self.steps = {name: _draft_of(name, entry) for name, entry in sections["transitions"].items()}
        for place, entry in sections["places"].items():
            keys = entry.mapping("a place")
            for key, side in (("to", "takes"), ("from", "gives"), ("inhibits", "unless")):
                for name, weight in _arcs(keys.get(key)).items():
                    getattr(self.steps[name], side)[place] = weight
        self.nodes: dict[str | None, list[int]] = {}
        for row, node in enumerate(self.graph.nodes):
            self.nodes.setdefault(node.place, []).append(row)
        for name in self.graph.arcs:
            for cause in self._obstacles(model.transitions[name]):
                raise self._refusal(name, cause)
        self.machines = {arcs.machine for arcs in self.graph.arcs.values() if arcs.machine}
        self.telling = set(filter(self._tells_apart, self.graph.arcs))
        self.split = self._split_places()
        self.mixing = {name: lead for name in self.graph.arcs if (lead := self._lead(name)) and self._mixes(name, lead)}
        # These places stay whole for their takers, and their copies only keep the products in order.
        self.whole = self.machines | set(self.mixing.values())
        self.takers: dict[str, list[str]] = {}  # for each transition that is copied: the copies that take its lot
        self.workers: dict[str, list[str]] = {}  # and those that take its time

    def _refusal(self, name: str, cause: str) -> NoPlainNetError:
        return NoPlainNetError(f'transition "{shorten(name)}" {cause}', self.model.transitions[name].where)

    def _lead(self, name: str) -> str | None:
        return self.graph.arcs[name].lead

    def _obstacles(self, transition: Transition) -> Iterator[str]:
        handling, lead = transition.handling, self._lead(transition.name)
        keys: dict[str, object] = {"orders": handling.orders, "dispatch": set(handling.dispatch) - {"fifo"}}
        keys |= {"batch_timeout": handling.batch_timeout is not None, "preempt": handling.interrupts}
        keys |= {
            "in_turn": transition.in_turn,
            "sequence": self.model.sequence and transition.name in self.graph.births,
        }
        yield from (f"has `{key}`, for which a part needs its identity" for key, value in keys.items() if value)
        if lead in self.graph.ordered_places and transition.first_come and len(self.graph.inputs[transition.name]) > 1:
            yield "competes with others by the `priority` of its parts"
        if any(not self.graph.priority(row).is_number for row in self.nodes.get(lead or "", ())):
            yield "takes parts whose `priority` is a variable"

    def _tells_apart(self, name: str) -> bool:
        handling, arcs = self.model.transitions[name].handling, self.graph.arcs[name]
        gives_labels = bool(arcs.inputs) and not self.graph.parts.issuperset(arcs.outputs)
        by_case = handling.cases or handling.changeovers or handling.holds or handling.frees or handling.holding
        is_labelled = arcs.lead is not None and arcs.lead not in self.graph.parts
        return bool(by_case or gives_labels or is_labelled or self._needs_them_known(name))

    def _needs_them_known(self, name: str) -> bool:
        """Whether products must be drawn before their tokens queue for this transition, and not as it takes them."""
        transition, lead = self.model.transitions[name], self._lead(name)
        is_picky = transition.handling.only or (transition.races and transition.handling.cases)
        return lead is not None and bool(is_picky or self.graph.matched(name) or lead in self.graph.ordered_places)

    def _mixes(self, name: str, lead: str) -> bool:
        """Whether the transition takes batches of several products."""
        return lead in self.split and self.graph.arcs[name].inputs[lead] != ONE and not self._is_unmixed(name)

    def _split_places(self) -> set[str]:
        graph, onward, back = self.graph, dict[str, list[str]](), dict[str, list[str]]()
        for name, arcs in graph.arcs.items():
            if (lead := self._lead(name)) and name not in graph.births:
                onward.setdefault(lead, []).extend(arcs.outputs)
                for place in arcs.outputs:
                    back.setdefault(place, []).append(lead)
        inputs = {name: graph.matched(name) or list(graph.arcs[name].inputs)[:1] for name in self.telling}
        makers = [name for name in graph.births if self.model.transitions[name].handling.makes]
        known = [place for name in (*self.telling, *makers) for place in graph.arcs[name].outputs]
        known += [place for name in self.telling if self._needs_them_known(name) for place in inputs[name]]
        needed = reachable((place for places in inputs.values() for place in places), lambda p: back.get(p, ()))
        labels = set(graph.labelled) - graph.parts
        return (needed & reachable(known, lambda place: onward.get(place, ()))) | labels

    def _label(self, row: int) -> str:
        _, step, held, _ = self.graph.nodes[row]
        return named(step.product, str(step.number + 1) if step.number else None, *(place for place, _ in held))

    def _copy(self, row: int) -> str:
        """The place for the tokens of a node."""
        place = self.graph.nodes[row].place or ""
        return named(place, self._label(row)) if place in self.split else place

    def written(self) -> tuple[Sections, str]:
        model, draft = self.model, self.draft
        for name, entry in self.sections["places"].items():
            self._add_places(name, entry)
        for name, step in self.steps.items():
            if name in self.mixing:
                self._add_mixed_batch(name)
            elif name in self.graph.arcs and (name in self.telling or self._lead(name) in self.split):
                self._add_copies(name)
            else:
                self._add(step, name, step.takes, self._given(name, None))
            draft.releases += self.takers.get(name, [name]) if name in model.releases else []
        output = self._one_output()
        sections = draft.sections()
        for name, entry in self.sections["places"].items():  # a capacity or a holding time stays as it was
            kept = {key: at.value for key, at in entry.mapping("a place").items() if key in ("capacity", "delay")}
            if kept and name in self.split:
                raise NoPlainNetError(f'place "{shorten(name)}" has a `capacity` for several products', entry.where)
            if kept:
                sections["places"][name] = replace(entry, value=sections["places"][name].value | kept)
        unchanged = {key: self.sections[key] for key in ("constants", "variables")}
        return unchanged | sections | {"measures": self._measures(), "written": {}}, output

    def _add_places(self, name: str, entry: Entry) -> None:
        place, keys = self.model.places[name], entry.mapping("a place")
        holds_parts, tokens = name in self.model.part_places, keys["tokens"].value if "tokens" in keys else 0
        mix = {product: str(count) for product, count in tokens.items()} if isinstance(tokens, Mapping) else {}
        if name in self.split and place.tokens != ZERO and not mix:
            raise NoPlainNetError(f'place "{shorten(name)}" begins with parts of random products', entry.where)
        if name not in self.split or name in self.whole:
            self.draft.store(name, entry, " + ".join(mix.values()) or str(tokens), holds_parts)
        for row in self.nodes.get(name, ()) if name in self.split else ():
            step = self.graph.nodes[row].step
            tokens = "0" if step.number else mix.get(step.product, "0")
            self.draft.store(self._copy(row), entry, tokens, holds_parts and name not in self.whole)

    def _add(self, like: DraftTransition, name: str, takes: Arcs, gives: Arcs, **keys: object) -> DraftTransition:
        """Add a transition with the keys of another, and its inhibitor arcs."""
        kept = {key: value for key, value in like.keys.items() if key not in HANDLING_KEYS} | keys
        kept |= {key: self._of_copies(str(kept[key])) for key in ("guard", "speed") if kept.get(key) is not None}
        step = self.draft.step(name, like.at, takes, gives, **kept)
        for place, weight in like.unless.items():
            if place in self.split and weight != "1":
                raise self._refusal(like.name, "has an inhibitor arc that counts the tokens of several products")
            step.unless |= each(self._copies(place), weight)
        return step

    def _copies(self, place: str) -> list[str]:
        is_split = place in self.split - self.whole
        return list(dict.fromkeys(map(self._copy, self.nodes.get(place, ())))) if is_split else [place]

    def _given(self, name: str, taking: Taking | None) -> Arcs:
        """A transition's output arcs, for the token of one node or else for one whose product is not known."""
        graph, step, transition = self.graph, self.steps[name], self.model.transitions[name]
        if taking is None and transition.handling.makes:
            taking = graph.ways[next(iter(graph.births[name]))][0].takings[0]
        outputs = dict(zip(graph.arcs[name].outputs, taking.outputs, strict=False)) if taking else {}
        arcs = {place: weight for place, weight in step.gives.items() if place not in transition.handling.frees}
        for place in self.split.intersection(arcs):
            weight = arcs[place] if place in self.whole else arcs.pop(place)
            arcs[self._copy(outputs[place]) if place in outputs else self._entrance(name, place)] = weight
        return joined(arcs, self._refunds(name, taking) if taking else {})

    def _refunds(self, name: str, taking: Taking) -> Arcs:
        if not all(count.is_number for _, count in taking.refunds):
            raise self._refusal(name, "frees a number of tokens that is a variable")
        return {place: f"{count.value:g}" for place, count in taking.refunds}

    def _entrance(self, feeder: str, place: str) -> str:
        """The place where tokens draw their product before a split place, one at a time so that they stay unsorted."""
        if len(self.split.intersection(self.graph.arcs[feeder].outputs)) > 1:
            raise self._refusal(feeder, "begins pieces that have to be of one product")
        if (entrance := named("entering", place)) not in self.draft.stores:
            at = self.sections["places"][place]
            self.draft.store(entrance, at, holds_parts=place in self.graph.parts - self.whole)
            for row, share in self._new_parts(place):
                keys = {"weight": share, "servers": "infinite", "first_come": [entrance]}
                self.draft.step(named("draw", self._copy(row)), at, {entrance: "1"}, {self._copy(row): "1"}, **keys)
        return entrance

    def _new_parts(self, place: str | None, source: str = "") -> Iterator[tuple[int, str]]:
        """The node of each product's parts in a place before anything has told them apart, and its share."""
        products = self.sections["products"]
        for name, entry in products.items():
            share = entry.value.get("share") if isinstance(entry.value, Mapping) else entry.value
            node = PartNode(place, Step(name), source="" if place else source)
            if node in self.graph.rows and self.model.products[name].share != ZERO:
                yield self.graph.rows[node], str(f"1/{len(products)}" if share is None else share)

    def _add_copies(self, name: str) -> None:
        step, transition, lead = self.steps[name], self.model.transitions[name], self._lead(name)
        self.takers[name], self.workers[name] = [], []
        has_servers = transition.servers is not None and not transition.delay.is_zero
        servers = each(
            [self.draft.store(f"servers_{name}", step.at, str(step.keys.get("servers", 1)))] if has_servers else []
        )
        if not all(
            delay.is_independent or (not delay.fails and transition.handling.cases) for delay in transition.delays
        ):
            raise self._refusal(name, "has one trace or one machine's age for several products")
        if lead is not None and self.graph.arcs[name].inputs[lead] != ONE and not self._is_unmixed(name):
            raise self._refusal(name, "takes batches of mixed products")
        if lead in self.split:
            for row in self.nodes.get(lead, ()):
                for taking in (taking for taking in self.graph.takings(row) if taking.transition is transition):
                    self.takers[name] += self._add_work(row, taking, self._taken(row, taking) | servers, servers, True)
            return
        lot = step.takes[lead] if lead else next((step.gives[p] for p in self.graph.arcs[name].outputs), "1")
        picked = {self.draft.parts(f"undrawn_{name}", step.at): lot}
        take = self._add(step, f"take_{name}", step.takes | servers, picked, delay=0, speed=None, servers="infinite")
        self.takers[name] = [take.name]
        for row, share in self._new_parts(lead, name):
            drawn = {self.draft.parts(named("drawn", name, self._label(row)), step.at): lot}
            self.draft.step(
                named("pick", name, self._label(row)), step.at, picked, drawn, weight=share, servers="infinite"
            )
            taking = next(taking for taking in self.graph.takings(row) if taking.transition is transition)
            self._add_work(row, taking, drawn, servers, False)

    def _add_mixed_batch(self, name: str) -> None:
        """The batch goes through as plain tokens. Then each of them gets back the product that has waited longest."""
        step, transition, lead = self.steps[name], self.model.transitions[name], self.mixing[name]
        outputs, is_timed = self.graph.arcs[name].outputs, not transition.delay.is_zero
        is_shared = len(self.model.places[lead].targets) > 1
        may_overtake = lead in self.graph.ordered_places or (is_timed and (transition.servers != ONE or is_shared))
        if may_overtake or transition.handling.delays or [*outputs.values()] != [self.graph.arcs[name].inputs[lead]]:
            raise self._refusal(name, "takes batches of mixed products that do not keep their order")
        (output,), unsorted = outputs, self.draft.parts(f"unsorted_{name}", step.at)
        plain = {
            place: weight for place, weight in step.gives.items() if place not in (output, *transition.handling.frees)
        }
        self._add(step, name, step.takes, plain | {unsorted: step.gives[output]})
        for row in self.nodes[lead]:
            for taking in (taking for taking in self.graph.takings(row) if taking.transition is transition):
                gives = joined(
                    each([self._copy(taking.outputs[0]), *self.whole & {output}]), self._refunds(name, taking)
                )
                takes, keys = each([unsorted, self._copy(row)]), {"first_come": [self._copy(row)], "priority": 1}
                self.draft.step(named("sort", name, self._label(row)), step.at, takes, gives, **keys)

    def _is_unmixed(self, name: str) -> bool:
        """Whether the transition's batches are of one product, since it or those before it see to that."""
        if self.model.transitions[name].handling.unmixed:
            return True
        lead = self._lead(name)
        lot, feeders = self.graph.arcs[name].inputs.get(lead or ""), self.model.places[lead].sources if lead else ()
        return bool(feeders) and all(
            weight == lot and feeder != name and self._is_unmixed(feeder) for feeder, weight in feeders
        )

    def _taken(self, row: int, taking: Taking) -> Arcs:
        """The input arcs of a transition's copy for a node. Matching pieces come from that product's places."""
        name, node = taking.transition.name, self.graph.nodes[row]
        takes = dict(self.steps[name].takes)
        for place in (place for place in self.graph.arcs[name].inputs if place in self.split - self.machines):
            alike = [other for other in self.nodes[place] if self.graph.nodes[other].step.product == node.step.product]
            if place != node.place and (place not in self.graph.matched(name) or len(alike) != 1):
                raise self._refusal(name, "joins pieces that each have a product")
            takes[self._copy(row if place == node.place else alike[0])] = takes[place]
            if place not in self.whole:
                del takes[place]
        return takes

    def _add_work(self, row: int, taking: Taking, takes: Arcs, servers: Arcs, picks: bool) -> list[str]:
        """Add the copies that take a transition's time for a node. With `picks` they also take its lot from a queue."""
        name, node, case = taking.transition.name, self.graph.nodes[row], taking.case
        like = self.steps[name] if picks else replace(self.steps[name], unless={})
        keys: dict[str, object] = {"weight": case.weight_text} if case.weight_text and "weight" in like.keys else {}
        if not picks:
            keys = dict.fromkeys(("guard", "first_come", "priority", "weight"))
        elif not taking.transition.races:
            others = [place for place in taking.transition.first_come if place in takes]
            keys["first_come"] = [self._copy(row), *others]
        copies = []
        for label, delay, setting, unless in self._settings(taking, node.step.product):
            gives, copy = joined(self._given(name, taking), servers), named(name, self._label(row), label)
            step = self._add(
                like, copy, takes | setting, gives, **keys, delay=delay, **({"speed": None} if delay == "0" else {})
            )
            step.unless |= unless | each(self._served_before(row, name) if picks else ())
            copies.append(copy)
        self.workers[name] += copies
        return copies

    def _served_before(self, row: int, name: str) -> Iterator[str]:
        """The places of the parts with a higher priority that the transition takes from the same queue."""
        graph = self.graph
        for other in self.nodes[graph.nodes[row].place] if not self.model.transitions[name].races else ():
            if graph.priority(other).value > graph.priority(row).value and graph.nodes[row].place in graph.parts:
                yield from (self._copy(other) for taking in graph.takings(other) if taking.transition.name == name)

    def _settings(self, taking: Taking, product: str) -> Iterator[tuple[str | None, object, Arcs, Arcs]]:
        """A label, a delay, an input arc and an inhibitor arc: once, or for a changeover once for each setting."""
        name, step = taking.transition.name, self.steps[taking.transition.name]
        if not taking.transition.handling.changeovers:
            yield None, taking.case.delay_text or step.keys.get("delay", 0), {}, {}
            return
        machine = self._machine_before(name)
        times = changeover_entries(replace(step.at, value=step.keys["changeover"]), self.model.products)
        settings = {self.graph.nodes[row].step.product: self._copy(row) for row in self.nodes.get(machine, ())}
        if len(settings) ** 2 > limits.TRANSITIONS:
            raise self._refusal(name, f"has changeovers between {len(settings):,} products, which are too many pairs")
        for before, place in settings.items():
            time = times.get((before, product)) or (None if before == product else times.get(None))
            is_set = {settings[product]: "1"} if before != product and product in settings else {}
            yield named("after", before), str(time.value) if time else "0", {place: "1"}, is_set

    def _machine_before(self, name: str) -> str:
        """The place of the machine that this transition takes, or else the immediate ones that bring it its lot."""
        if machine := self.graph.arcs[name].machine:
            return machine
        feeders = [feeder for feeder, _ in self.model.places[self._lead(name) or ""].sources if self._lead(name)]
        machines = (self.graph.arcs[feeder].machine for feeder in feeders)
        is_mounted = self.model.line is not None and bool(feeders)
        return next(filter(None, machines), None) or (self._machine_before(feeders[0]) if is_mounted else "")

    def _one_output(self) -> str:
        """The output. If it was copied, a new transition counts its copies' firings, and a sink marks the exits."""
        model, draft = self.model, self.draft
        if model.output not in self.workers:
            return model.output
        at = self.steps[model.output].at
        draft.step("count_output", at, {draft.store("output_to_count", at): "1"}, {})
        exits = [name for name in part_flow(model).exits if name not in model.releases]
        sink = draft.parts("finished_parts", at) if exits else ""
        for place, names in (("output_to_count", [model.output]), (sink, exits)):
            for copy in (copy for name in names for copy in self.workers.get(name, [name])):
                draft.steps[copy].gives = draft.steps[copy].gives | {place: "1"}
        return "count_output"

    def _of_copies(self, text: str) -> str:
        """An expression in which each measure of something that was copied is the sum over its copies."""

        def rewritten(match: re.Match[str]) -> str:
            kind, subject = measure = Measure.named(match[0])
            if kind == "wait" and subject in self.split:
                kind, measure = "waited", Measure.named(spelled("waited", *dict(self.model.places[subject].targets)))
            if kind in ("waited", "answered") and self.steps.keys() >= {*(names := measure.takers(self.steps))}:
                return spelled(kind, *(copy for name in names for copy in self.takers.get(name, [name])))
            if kind == "down" and subject not in self.steps and len(measure.arguments) == 2:
                owner, cause = Measure.named(f"down({measure.arguments[0]})").subject, measure.arguments[1]
                return f"({' + '.join(f'down({quoted(copy)}, {cause})' for copy in self.workers.get(owner, [owner]))})"
            copies = self._copies(subject) if kind == "tokens" else self.workers.get(subject, [subject])
            if kind not in ("tokens", *OF_TRANSITION) or copies == [subject]:
                return match[0]
            return f"({' + '.join(spelled(kind, copy) for copy in copies) or 0})"

        for place in (place for place in self.split - self.whole if place.isidentifier()):
            text = re.sub(rf"(?<![\w(\"']){place}\b(?![(\"'])", f"tokens({place})", text)
        return _MEASURE.sub(rewritten, text)

    def _measures(self) -> dict[str, Entry]:
        """The named measures in terms of the copies, and one for each measure of a place or transition that is gone."""
        at = next(iter(self.sections["transitions"].values()))
        gone = [(kind, name) for name in self.workers for kind in (*OF_TRANSITION, "waited")]
        gone += [(kind, place) for place in self.split - self.whole for kind in ("tokens", "wait")]
        texts = {measure_key(kind, name): spelled(kind, name) for kind, name in gone if self._has(kind, name)}
        named_measures = self.sections.get("measures", {})
        written = {name: self._of_copies(text) for name, text in texts.items()}
        for name, entry in named_measures.items():
            if Measure.named(name).kind != "time_to":
                written[name] = self._of_copies(str(entry.value))
        return {name: replace(at, value=text) for name, text in written.items()}

    def _has(self, kind: str, name: str) -> bool:
        if kind in ("tokens", "wait"):
            return bool(self.nodes.get(name)) and (kind == "tokens" or name in self.graph.parts)
        return bool(self.workers[name]) and (kind != "waited" or self._lead(name) in self.graph.parts)


def _draft_of(name: str, entry: Entry) -> DraftTransition:
    keys = dict(entry.value) if isinstance(entry.value, Mapping) else {"delay": entry.value}
    return DraftTransition(name, entry, 0, {}, {}, keys)


def _arcs(entry: Entry | None) -> Arcs:
    """The weights under `from`, `to` or `inhibits`, by transition."""
    if entry is None or entry.value is None:
        return {}
    if isinstance(entry.value, Mapping):
        return {name: str(weight.value) for name, weight in entry.mapping("arcs").items()}
    return each(item.name("a transition") for item in entry.items())
