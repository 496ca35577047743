"""Completes the public docstrings, so that what several of them share is written once.

Docstrings are in Google's style. A function lists under `Args:` only the arguments that it shares with no other.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxteg.model.measures import KINDS

Function = TypeVar("Function", bound=Callable[..., object])
Class = TypeVar("Class", bound=type)

_WIDTH = 110
_INDENT = "    "

_MEASURES = {kind.usage: kind.meaning for kind in KINDS.values()}
_SHARED_ARGUMENTS = {
    "model": "What `load` returns.",
    "designs": "The values of the variables: one dict, a dict of columns, a list of dicts, a DataFrame, or "
    "`model.designs()` for all. Variables that are left out take their defaults. Columns may also set constants, and "
    "one called `name` names the designs.",
    "design": "The values of the variables, as a dict. Those that are left out take their defaults.",
    "measures": "Further measures to estimate, or expressions of them. They are listed below.",
    "cycles": "The firings of the output in each replication, after the warm-up. By default the run goes on until "
    "`rtol` is reached.",
    "warmup": 'The cycles that are discarded first, or a time such as `"2 h"`. By default they are detected.',
    "replications": "The independent runs of each design, by default 128. With one, the interval comes from batch "
    "means.",
    "rtol": 'The half-width to reach, as a share of the mean: 0.01 or "1%". The default is 0.1% for rates, and 1% for '
    "queues and their times.",
    "until": 'Ends each run at this time, such as 480 or "8 h". By default the long run is estimated.',
    "confidence": 'The level of the intervals and of any guarantee: 0.95 or "95%".',
    "with_data": "Whether a model with `empirical` or `fitted` times also gets intervals that allow for the size of "
    "those samples.",
    "seed": "Chooses the random numbers. The same seed gives the same result.",
    "device": '"cpu", "gpu", or "auto", which takes a GPU for large work if there is one.',
    "engine": '"maxplus" for the fast recursion, "event" for the event-driven kernel, "exact" for the Markov chain, or '
    '"auto" for the quickest one that is right for the model.',
    "schedule": 'The layout of the max-plus kernel: "auto", "unrolled", "table" or "fused", among others. '
    "It changes the speed alone.",
    "client": "A `dask.distributed.Client`, over whose workers the designs are spread.",
    "progress": "Is called now and then with the firings so far and the share of the work that is done. The share is "
    "None where it is not known.",
    "time_limit": 'The most time to take, in seconds or as in "5 min". The result then has what was reached, and says '
    "that it was cut short.",
    "budget": "The most firings for the search. The default is 1e12, or 1e10 on the event-driven kernel.",
    "checkpoint": "A file in which the search is saved as it goes. If the file exists, the search goes on from it.",
    "prune": "Whether to remove, without simulating them, the designs that provably cannot be best.",
    "expand": "Whether each timed transition with several servers is first split into an immediate start and the work "
    "itself, as Zhang, Alfieri and Matta do.",
}


def documented(
    arguments: Mapping[str, str] | None = None, **lists: Mapping[str, str]
) -> Callable[[Function], Function]:
    """Describe every argument in the function's docstring, and add the list of measures if it takes `measures`.

    `arguments` are further descriptions. Each keyword is a section to add at the end, by its title.
    """

    def complete(function: Function) -> Function:
        if function.__doc__ is not None:  # python -OO strips docstrings
            text, names = inspect.cleandoc(function.__doc__), inspect.signature(function).parameters
            known = {**_SHARED_ARGUMENTS, **(arguments or {}), **entries(text, "Args")}
            starred = [f"**{name}" if arg.kind is arg.VAR_KEYWORD else name for name, arg in names.items()]
            text = _with_section(text, "Args", {name: known[name] for name in starred})
            sections = {**lists, "Measures": _MEASURES} if "measures" in names else lists
            function.__doc__ = "\n\n".join([text, *(_list(title, meanings) for title, meanings in sections.items())])
        return function

    return complete


def with_inherited_attributes(result: Class) -> Class:
    """Put the `Attributes:` of the base classes into this one's docstring, after its own."""
    if result.__doc__ is not None:
        meanings: dict[str, str] = {}
        for base in result.__mro__:
            for name, meaning in entries(inspect.cleandoc(base.__doc__ or ""), "Attributes").items():
                meanings.setdefault(name, meaning)
        result.__doc__ = _with_section(inspect.cleandoc(result.__doc__), "Attributes", meanings)
    return result


def entries(text: str, title: str) -> dict[str, str]:
    """The `name: meaning` lines in one section of a docstring."""
    if (section := _section(text, title)) is None:
        return {}
    pairs = re.findall(rf"^{_INDENT}(\S+): (.*(?:\n{_INDENT * 2}.*)*)", section.group(), re.MULTILINE)
    return {name: " ".join(meaning.split()) for name, meaning in pairs}


def _section(text: str, title: str) -> re.Match[str] | None:
    return re.search(rf"^{title}:(\n{_INDENT}.*)*", text, re.MULTILINE)


def _with_section(text: str, title: str, meanings: Mapping[str, str]) -> str:
    """The docstring `text` with the section `title` replaced. A new section goes before the first existing one."""
    written = "\n".join([f"{title}:", *(_wrapped(f"{name}: {meaning}") for name, meaning in meanings.items())])
    if section := _section(text, title):
        return text[: section.start()] + written + text[section.end() :]
    if first := _section(text, r"[A-Z]\w+"):
        return f"{text[: first.start()]}{written}\n\n{text[first.start() :]}"
    return f"{text}\n\n{written}"


def _list(title: str, meanings: Mapping[str, str]) -> str:
    """A section as a bulleted list. Each line of a meaning after its first becomes a nested item."""
    lines = [f"{title.replace('_', ' ')}:"]
    for name, meaning in meanings.items():
        first, *items = meaning.split("\n")
        lines += [_wrapped(f"- `{name}`: {first}"), *(_wrapped(f"- {item}", depth=2) for item in items)]
    return "\n".join(lines)


def _wrapped(text: str, depth: int = 1) -> str:
    first, later = _INDENT * depth, _INDENT * (depth + 1)
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)
