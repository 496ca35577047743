"""YAML and JSON text to plain data with line numbers.

The data is built here from the parser's events, so that limits apply before anything is expanded,
and so that every scalar stays text: `no`, `1e-3` and `007` mean what their position says.
"""

import io
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError

from jaxteg.model import limits
from jaxteg.model.document import Entry, Path
from jaxteg.model.errors import InputError, shorten

Event = Any  # of ruamel.yaml's parser, whose attributes differ from one kind to the next

_TOO_DEEP = f"the file is nested past the limit of {limits.NESTING} levels. Flatten it."
_NOTHING = ("", "~", "null", "Null", "NULL")


def parse_json(text: str, source: str) -> Entry:
    try:
        json.loads(text, parse_int=str)
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not valid JSON: {error.msg.lower()} at column {error.colno}. "
            "Check the commas, quotes and brackets.",
            f"{source}:{error.lineno}",
        ) from None
    except RecursionError:
        raise InputError(_TOO_DEEP, source) from None
    return parse_yaml(text.replace("\t", " "), source)  # valid JSON has tabs only between values


def parse_yaml(text: str, source: str) -> Entry:
    _check_brackets(text, source)
    builder = _Builder(iter(YAML(typ="safe", pure=True).parse(text.replace("\xa0", " "))), source)
    try:
        return Entry(builder.document(), source, builder.lines)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        start = error.context_mark.line if error.context_mark else mark.line
        near = "\n".join(text.split("\n")[start : mark.line + 1])
        hint = "Check the indentation, the brackets and the space after each colon."
        if "\t" in near:
            hint = "Use spaces, not tabs."
        elif "flow" in (error.context or "") and "(" in near:
            hint = 'Inside {…} or […], put quotes around text with commas or brackets: "uniform(5, 15)".'
        since = f" (in what starts on line {start + 1})" if start != mark.line else ""
        cause = f"this is not valid YAML: {shorten(error.problem, 100)}{since}. {hint}"
        raise InputError(cause, f"{source}:{mark.line + 1}") from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError("there is a control character here. Remove it.", f"{source}:{line}") from None
    except InputError:
        raise
    except (YAMLError, ValueError, AssertionError, OverflowError) as error:
        raise InputError(f"this is not valid YAML: {shorten(error, 100)}.", source) from None


def _check_brackets(text: str, source: str) -> None:
    """Refuse a long run of open brackets before parsing, since the scanner takes quadratic time over it."""
    squeezed = "".join(text.replace("{", "[").split())
    if "[" * (limits.NESTING + 1) in squeezed:
        line = next((n for n, row in enumerate(text.split("\n"), 1) if "[[" in row.replace("{", "[")), 1)
        raise InputError(_TOO_DEEP, f"{source}:{line}")


@dataclass
class _Builder:
    stream: Iterator[Event]
    source: str
    lines: dict[Path, int] = field(default_factory=dict)
    anchors: dict[str, tuple[Any, int]] = field(default_factory=dict)
    size: int = 0  # values so far, with aliases written out
    repeated: int = 0  # how many of those values came from aliases

    def error(self, event: Event, cause: str) -> InputError:
        return InputError(cause, f"{self.source}:{event.start_mark.line + 1}")

    def document(self) -> Any:
        root = None
        for event in self.stream:
            if isinstance(event, events.NodeEvent):
                value = self.value(event, ())
                if root is not None and value is not None:
                    raise self.error(event, "a second document starts here. Keep one model per file.")
                root = root if value is None else value
        return root

    def value(self, event: Event, path: Path, inside_brackets: bool = False) -> Any:
        if len(path) > limits.NESTING:
            raise self.error(event, _TOO_DEEP)
        self.lines.setdefault(path, event.start_mark.line + 1)
        if isinstance(event, events.AliasEvent):
            return self.alias(event)
        if event.tag is not None and str(event.tag).rpartition(":")[2] not in ("str", "int", "float", "map", "seq"):
            raise self.error(event, f"the tag {shorten(event.tag)} is not allowed in a model. Remove it.")
        before = self.size
        self.size += 1
        if isinstance(event, events.ScalarEvent):
            value = self.scalar(event, inside_brackets)
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.stream), events.SequenceEndEvent):
                if len(value) == limits.STRETCHES and path[:-1] == ("calendars",):  # the rest could take a minute
                    raise self.error(event, f"the calendar is past the limit of {len(value):,} stretches. Join some.")
                value.append(self.value(item, (*path, len(value)), event.flow_style))
        else:
            value = self.mapping(path, event.flow_style)
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.size - before
        return value

    def scalar(self, event: Event, inside_brackets: bool) -> Any:
        # JSON writes a character beyond the basic plane as two surrogates, which this joins.
        text = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        if event.style is None and inside_brackets and text.count("(") > text.count(")"):
            raise self.error(
                event,
                f'"{shorten(text)}" is cut off by a comma, which separates entries inside {{…}} and […]. '
                'Put quotes around the whole value, as in {delay: "uniform(5, 15)"}.',
            )
        return None if event.style is None and text in _NOTHING else text

    def alias(self, event: Event) -> Any:
        if event.anchor not in self.anchors:
            raise self.error(event, f"the alias *{shorten(event.anchor)} has no finished anchor before it. Add one.")
        value, size = self.anchors[event.anchor]
        self.size, self.repeated = self.size + size, self.repeated + size
        if self.repeated > limits.ALIAS_EXPANSION:
            raise self.error(
                event, f"aliases expand past the limit of {limits.ALIAS_EXPANSION:,} values. Use fewer of them."
            )
        return value

    def mapping(self, path: Path, inside_brackets: bool) -> dict[str, Any]:
        explicit: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.stream), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self.error(event, "a key must be a name. Check the brackets, or put quotes around it.")
            key = self.scalar(event, inside_brackets) or event.value
            if key in explicit:
                first = self.lines[(*path, key)]
                raise self.error(event, f'duplicate key "{shorten(key)}", first on line {first}. Remove or rename one.')
            self.lines[(*path, key)] = event.start_mark.line + 1
            value = self.value(next(self.stream), (*path, key), inside_brackets)
            if key != "<<":
                explicit[key] = value
                continue
            for defaults in value if isinstance(value, list) else [value]:
                if not isinstance(defaults, dict):
                    raise self.error(event, "<< merges mappings only. Give it an alias of one.")
                merged = defaults | merged
        return merged | explicit


def yaml_text(keys: Mapping[str, object], is_inline: Callable[[tuple[str, ...]], bool]) -> str:
    """The keys as YAML. A mapping or a list takes just one line if it `is_inline`, by the keys that lead to it."""

    def styled(value: object, path: tuple[str, ...]) -> object:
        if not isinstance(value, Mapping | list):
            return value
        nested = (
            CommentedSeq(value)
            if isinstance(value, list)
            else CommentedMap((key, styled(item, (*path, key))) for key, item in value.items())
        )
        if path and is_inline(path):
            nested.fa.set_flow_style()
        return nested

    writer, text = YAML(), io.StringIO()
    writer.width = sys.maxsize  # no line is folded
    writer.representer.ignore_aliases = lambda _: True
    writer.dump(styled(keys, ()), text)
    return text.getvalue()
