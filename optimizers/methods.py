"""The search methods by name. A method that is listed here can be asked for, and `help(optimize)` describes it."""

import inspect
from collections.abc import Mapping

from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.report.results.help_text import entries
from optimizers.genetic.search import Genetic
from optimizers.gradient.method import Gradient
from optimizers.marking.greedy import Greedy
from optimizers.marking.idle import Idle
from optimizers.marking.ipa import Ipa
from optimizers.method import Method
from optimizers.milp.method import Milp
from optimizers.selection.exhaustive import Exhaustive
from optimizers.selection.ordinal import Ordinal
from optimizers.selection.sequential import Sequential
from optimizers.single_run.method import SingleRun

_KINDS: tuple[type[Method], ...] = (
    Sequential,
    Exhaustive,
    Ordinal,
    Greedy,
    Ipa,
    Idle,
    Gradient,
    Genetic,
    SingleRun,
    Milp,
)
METHODS = {kind.name: kind for kind in _KINDS}


def takes_setting(method: str, setting: str) -> bool:
    return method in METHODS and setting in METHODS[method].settings()


def method_named(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f'there is no method "{shorten(name)}". {suggest(str(name), ("auto", *METHODS))}')
    return METHODS[name]


def make_method(name: str, settings: Mapping[str, object]) -> Method:
    """Raises `InputError` for an unknown name or setting."""
    known = method_named(name).settings()
    for setting in settings.keys() - known:
        if takers := [other for other in METHODS if takes_setting(other, setting)]:
            hint = f"It belongs to {listing(takers)}."
        else:
            hint = suggest(setting, known) if known else "It has none."
        raise InputError(f'the method {name} has no setting "{shorten(setting)}". {hint}')
    return METHODS[name](**settings)


def settings_help(method: type[Method]) -> dict[str, str]:
    """For each setting as `name=default`: its line under `Attributes:` in the docstring of the class or of a base."""
    meanings: dict[str, str] = {}
    for base in reversed(method.__mro__):
        meanings |= entries(inspect.cleandoc(base.__doc__ or ""), "Attributes")
    return {f"{name}={getattr(method, name)}": meanings.get(name, "") for name in method.settings()}


def method_help() -> dict[str, str]:
    """For each method: the first paragraph of its docstring, and a line for each of its settings."""
    help_texts = {}
    for name, method in METHODS.items():
        purpose = " ".join((method.__doc__ or "").split("\n\n")[0].split())
        settings = (f"`{setting}`: {meaning}" for setting, meaning in settings_help(method).items())
        help_texts[name] = "\n".join([purpose, *settings])
    return help_texts
