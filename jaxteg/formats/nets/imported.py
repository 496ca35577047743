"""The net that each importer fills, and the user's settings for the import."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from jaxteg.model.document import Imported
from jaxteg.model.errors import InputError, listing, shorten, suggest


class Request(NamedTuple):
    """The keys of `import`, beside its `file`."""

    net: str | None = None
    delay: object = None  # for each transition that has none
    buffers: bool | tuple[str, ...] = False  # the channels of a dataflow graph whose sizes become variables
    tool: str | None = None  # "prom" or "pm4py", which write their timing under the same tag


def _is_zero(value: object) -> bool:
    try:
        return isinstance(value, str) and float(value) == 0
    except ValueError:
        return False


@dataclass
class ImportedNet:
    """The keys of a model file, as an importer collects them.

    A value that cannot be read is stored as its `InputError`, which is raised only if no model file overrides the key.
    """

    where: str
    request: Request
    keys: dict[str, Any] = field(default_factory=dict)
    places: dict[str, dict[str, Any]] = field(default_factory=dict)
    transitions: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    is_from_jaxteg: bool = False  # if so, a weight of 0 means what it does in a model file
    _has_untimed: bool = False

    @property
    def file(self) -> str:
        return self.where.replace("\\", "/").rpartition("/")[2]

    def refused(self, subject: str, cause: str) -> InputError:
        return InputError(f"{subject} {cause}", self.where)

    def depends_on_marking(self, subject: str, text: str, may_depend: str) -> InputError:
        cause = f'depends on the marking ("{shorten(text)}"), as only {may_depend} can. Give it a fixed value.'
        return self.refused(subject, cause)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.where}: {text}")

    def chosen_net(self, nets: Mapping[Element, list[str]]) -> Element:
        """The net that the user asked for, or the only one. `nets` has the names that each net goes by."""
        wanted, shown = self.request.net, listing(f'"{names[0]}"' for names in nets.values())
        if not nets:
            raise self.refused("the file", "holds no net. jaxteg reads ISO PNML, PIPE, GreatSPN and SDF3 files.")
        if wanted is None and len(nets) > 1:
            fix = "Pick one with --net NAME, or `import: {file: …, net: NAME}`."
            raise self.refused("the file", f"holds {len(nets)} nets: {shown}. {fix}")
        for net, names in nets.items():
            if wanted is None or wanted in names:
                return net
        hint = suggest(str(wanted), chain(*nets.values()))
        raise InputError(f'there is no net "{shorten(wanted)}". {hint}', self.where)

    def untimed(self, subject: str, cause: str) -> Any:
        """The delay of an untimed transition: the user's delay for all such, or else the error that asks for one."""
        self._has_untimed = True
        advice = (
            'Add delays: one for all with --delay "exponential(mean=5)", or in a model file with '
            f"`import: {self.file}` and `transitions: {{NAME: exponential(mean=5), …}}`; "
            f"`jaxteg convert {self.file} model.yaml` writes one to fill in."
        )
        return self.refused(subject, f"{cause} {advice}") if self.request.delay is None else self.request.delay

    def add(self, kind: str, name: str, keys: dict[str, Any]) -> None:
        if name in (parts := getattr(self, f"{kind}s")):
            raise self.refused(f'{kind} "{shorten(name)}"', "appears twice. Rename one.")
        parts[name] = keys

    def arc(self, place: str, key: str, transition: str, weight: Any) -> None:
        """`key` is `from`, `to` or `inhibits`. Parallel arcs add up; of parallel inhibitors the stricter holds."""
        if isinstance(weight, InputError):  # a model file cannot replace it
            raise weight
        arcs = self.places[place].setdefault(key, {})
        if transition in arcs:
            weight = f"min({arcs[transition]}, {weight})" if key == "inhibits" else f"{arcs[transition]} + {weight}"
        arcs[transition] = weight

    def untime_if_all_immediate(self) -> None:
        """Treat a net of only immediate transitions as untimed, since that is how tools for timed nets save one."""
        if not all(keys["delay"] == "0" for keys in self.transitions.values()):
            return
        if len({str([keys.get("priority"), keys.get("weight")]) for keys in self.transitions.values()}) > 1:
            self.note("every transition is immediate, so the net is taken as untimed, without priorities or weights.")
        for name, keys in self.transitions.items():
            guard = {key: keys[key] for key in keys.keys() & {"guard"}}
            cause = "is immediate, as all are: the net is untimed."
            self.transitions[name] = {"delay": self.untimed(f'transition "{shorten(name)}"', cause), **guard}

    def _rank_weightless_last(self) -> None:
        """Lower the priority of transitions of weight 0, so that each fires only if no other of its priority can."""
        weighted = [keys for keys in self.transitions.values() if "weight" in keys]
        if self.is_from_jaxteg or not any(_is_zero(keys["weight"]) for keys in weighted):
            return
        for keys in self.transitions.values():
            if not isinstance(priority := keys.get("priority", "0"), InputError):
                is_weightless = _is_zero(keys.get("weight"))
                keys["priority"] = f"2 * ({priority}) - 1" if is_weightless else f"2 * ({priority})"
                keys |= {"weight": "1"} if is_weightless else {}

    def finished(self) -> Imported:
        """The net as the keys of a model file, in the shortest form that such a file allows."""
        self._rank_weightless_last()
        if self.request.delay is not None and not self._has_untimed:
            self.note("a delay was given for untimed transitions, but the net has none. Leave it out.")
        for place in self.places.values():
            for key in place.keys() & {"from", "to", "inhibits"}:
                if all(weight == "1" for weight in place[key].values()):
                    place[key] = next(iter(place[key])) if len(place[key]) == 1 else list(place[key])
        transitions = {
            name: keys["delay"] if list(keys) == ["delay"] else keys for name, keys in self.transitions.items()
        }
        document = Imported({**self.keys, "transitions": transitions, "places": self.places})
        document.notes = tuple(dict.fromkeys(self.notes))
        return document
