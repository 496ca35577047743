"""Reads a synchronous dataflow graph of SDF3. One cycle is one iteration: the firings that restore every channel."""

import math
import re
from collections.abc import Collection
from fractions import Fraction
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import networkx

from jaxteg.formats.nets.imported import ImportedNet
from jaxteg.model import limits
from jaxteg.model.errors import InputError, shorten, suggest


class Channel(NamedTuple):
    name: str
    source: str
    target: str
    gives: int  # tokens per firing of the source
    takes: int  # tokens per firing of the target
    tokens: int


def read_sdf3(root: Element, out: ImportedNet) -> None:
    if root.get("type", "sdf") not in ("sdf", "csdf"):
        raise out.refused(f'a graph of the type "{shorten(root.get("type"))}"', "cannot be read. Save it as sdf.")
    graphs = root.findall("applicationGraph")
    application = out.chosen_net({graph: [graph.get("name") or str(number)] for number, graph in enumerate(graphs, 1)})
    actors = {actor.get("name", ""): actor for actor in application.findall("*/actor")}
    channels = [_channel(out, element, actors) for element in application.findall("*/channel")]
    properties = {element.get("actor"): element for element in application.findall("*/actorProperties")}
    for actor in application.findall("*/actor"):
        name = actor.get("name", "")
        out.add("transition", name, {"delay": _time(out, name, properties.get(name)), "servers": "infinite"})
    for channel in channels:
        _add_place(out, channel.name, channel.source, channel.gives, channel.target, channel.takes, channel.tokens)
    firings = _iteration(out, actors, channels)
    if out.request.buffers:
        _add_buffers(out, channels, firings, application.findtext(".//timeConstraints/throughput"))
    _limit_sources(out)
    _count_iterations(out, firings)
    if title := application.get("name"):
        out.keys["name"] = title


def _whole(out: ImportedNet, text: str | None, subject: str, least: int) -> int:
    if "," in (text := (text or "").strip()):
        raise out.refused(subject, "changes from firing to firing, as in a cyclo-static graph. Convert it to sdf.")
    if not (re.fullmatch("[0-9]{1,9}", text) and int(text) >= least):
        raise out.refused(subject, f'is "{shorten(text)}", but must be a whole number from {least}. Mend it.')
    return int(text)


def _channel(out: ImportedNet, element: Element, actors: dict[str, Element]) -> Channel:
    subject, ends, rates = f'channel "{shorten(element.get("name"))}"', [], []
    for side, direction in (("src", "out"), ("dst", "in")):
        actor, name = element.get(f"{side}Actor", ""), element.get(f"{side}Port")
        ports = [port for port in actors.get(actor, ()) if port.tag == "port" and port.get("name") == name]
        if len(ports) != 1 or ports[0].get("type") != direction:
            cause = (
                f'names the {direction}put port "{shorten(name)}" of actor "{shorten(actor)}", which has no one such'
            )
            raise out.refused(subject, f"{cause}. Mend the channel.")
        ends.append(actor)
        rates.append(_whole(out, ports[0].get("rate"), f'the rate of port "{shorten(name)}" of "{shorten(actor)}"', 1))
    tokens = _whole(out, element.get("initialTokens", "0"), f"initialTokens of {subject}", 0)
    return Channel(element.get("name", ""), ends[0], ends[1], rates[0], rates[1], tokens)


def _time(out: ImportedNet, actor: str, properties: Element | None) -> str | InputError:
    """An actor's execution time on its default processor."""
    subject, processors = f'actor "{shorten(actor)}"', [] if properties is None else properties.findall("processor")
    defaults = [processor for processor in processors if processor.get("default", "").lower() in ("true", "1")]
    timings = (timing for processor in defaults or processors for timing in processor.findall("executionTime"))
    times = [timing.get("time", "").strip() for timing in timings]
    if not times:
        return out.untimed(subject, "has no executionTime.")
    if "," in times[-1]:
        return out.refused(subject, "has several times in turn, as in a cyclo-static graph. Convert it to sdf.")
    if len(set(times)) > 1:
        out.note(f"{subject} has no single default processor, so the last one's time of {shorten(times[-1])} holds.")
    return times[-1]


def _add_place(out: ImportedNet, name: str, source: str, gives: int, target: str, takes: int, tokens: object) -> None:
    out.add("place", name, {"tokens": str(tokens)} if tokens else {})
    out.arc(name, "from", source, str(gives))
    out.arc(name, "to", target, str(takes))


def _iteration(out: ImportedNet, actors: Collection[str], channels: list[Channel]) -> dict[str, int]:
    """How often each actor fires in one iteration."""
    graph, firings = networkx.Graph(), dict[str, int]()
    graph.add_nodes_from(actors)
    graph.add_edges_from((channel.source, channel.target, {"channel": channel}) for channel in channels)
    for component in networkx.connected_components(graph):
        shares = {min(component): Fraction(1)}
        for known, other in networkx.bfs_edges(graph, min(component)):
            channel = graph.edges[known, other]["channel"]
            ratio = Fraction(channel.gives, channel.takes)
            shares[other] = shares[known] * (ratio if channel.source == known else 1 / ratio)
        multiple = math.lcm(*(share.denominator for share in shares.values()))
        firings |= {actor: int(share * multiple) for actor, share in shares.items()}
    for channel in channels:
        if firings[channel.source] * channel.gives != firings[channel.target] * channel.takes:
            cause = "has rates that do not balance with the others', so the graph has no iteration. Mend the rates."
            raise out.refused(f'channel "{shorten(channel.name)}"', cause)
    return firings


def _unused(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def _add_buffers(out: ImportedNet, channels: list[Channel], firings: dict[str, int], target: str | None) -> None:
    """Give each requested channel a variable for its size, and minimise their sum.

    As in SDF3, room is claimed when the producer starts, and given back when the consumer ends.
    """
    between = {channel.name: channel for channel in channels if channel.source != channel.target}
    names, variables = between if out.request.buffers is True else out.request.buffers or (), dict[str, Any]()
    for name in names:
        if name not in between:
            raise out.refused(
                "`buffers`", f'names "{shorten(name)}", which joins no two actors. {suggest(name, between)}'
            )
        channel, variable = between[name], _unused("buffer_" + re.sub(r"\W", "_", name, flags=re.ASCII), variables)
        step, iteration = math.gcd(channel.gives, channel.takes), channel.gives * firings[channel.source]
        # A buffer below `least` deadlocks. One with room for an iteration cannot, and with room for two the
        # actors need not take turns.
        least = max(channel.gives + channel.takes - step + channel.tokens % step, channel.tokens)
        default, most = (max(min(channel.tokens + n * iteration, limits.TOKENS_IN_PLACE), least) for n in (1, 2))
        variables[variable] = {"min": least, "max": most, "default": default}
        room = f"{variable} - {channel.tokens}" if channel.tokens else variable
        _add_place(
            out, _unused(f"room_{name}", out.places), channel.target, channel.takes, channel.source, channel.gives, room
        )
    out.keys |= {"variables": variables, "minimize": " + ".join(variables) or "0"}
    if target and target.strip():
        out.keys["constraints"] = [f"throughput >= {target.strip()}"]


def _limit_sources(out: ImportedNet) -> None:
    """Give each actor without an input one server, in place of infinitely many."""
    fed = {name for place in out.places.values() for name in place["to"]}
    for name in (name for name in out.transitions if name not in fed):
        del out.transitions[name]["servers"]
        out.note(
            f'actor "{shorten(name)}" has no input, so it could start without end at once. It is given one server; '
            "a channel to itself with n tokens gives it n."
        )


def _count_iterations(out: ImportedNet, firings: dict[str, int]) -> None:
    """Choose an output that fires once in each iteration: an actor that waits for all others, or else a new one."""
    graph = networkx.DiGraph([(*place["from"], *place["to"]) for place in out.places.values()])
    graph.add_nodes_from(firings)
    parts = networkx.condensation(graph)
    last = (parts.nodes[part]["members"] for part in parts if not parts.out_degree(part))
    ends = sorted(min(members, key=lambda actor: (firings[actor], actor)) for members in last)
    if len(ends) == 1 and firings[ends[0]] == 1:
        out.keys["output"] = ends[0]
    elif ends:
        out.keys["output"] = output = _unused("iteration", out.transitions)
        out.add("transition", output, {"delay": "0"})
        for actor in ends:
            _add_place(out, _unused(f"fired_{actor}", out.places), actor, 1, output, firings[actor], 0)
