"""The search methods by name, and the one that `auto` takes.

A method that is listed here can be asked for, and `help(optimize)` describes it.
"""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxteg.model.aims import total_of_shifts
from jaxteg.model.errors import InputError, listing, shorten, suggest
from jaxteg.model.expressions.ranges import linear_form
from jaxteg.model.space.designs import spread_rows
from jaxteg.report.results.help_text import entries
from optimizers.genetic.search import Genetic
from optimizers.gradient.frontier import GradientFrontier
from optimizers.gradient.method import Gradient
from optimizers.gradient.space import suits_a_descent
from optimizers.marking.greedy import Greedy
from optimizers.marking.ipa import Idle, Ipa
from optimizers.marking.moves import Markings, not_a_marking_problem
from optimizers.method import Method
from optimizers.milp.method import Milp
from optimizers.problem import Problem
from optimizers.roster.method import Roster
from optimizers.roster.programs import not_a_roster_problem
from optimizers.selection.exhaustive import Exhaustive
from optimizers.selection.frontier import Frontier
from optimizers.selection.ordinal import Ordinal
from optimizers.selection.sequential import Sequential
from optimizers.shared.checkpoint import earlier_search
from optimizers.shared.observe import cost_of, first_length
from optimizers.single_run.method import SingleRun

_KINDS: tuple[type[Method], ...] = (
    Sequential,
    Exhaustive,
    Ordinal,
    Greedy,
    Ipa,
    Idle,
    Roster,
    Gradient,
    Genetic,
    SingleRun,
    Milp,
)
METHODS = {kind.name: kind for kind in _KINDS}

_MANY = 10**6  # designs; past this, descending or climbing is far quicker than ruling out all the others
_FEW_ROSTERS = 100  # up to which each is tried, so that the pick can be guaranteed
_FIRST_LOOK = 2**12  # cycles of one design, over all its replications
_SLOW_WARMUP = 12  # as a level: with over 2**12 cycles of warm-up, pruning no longer saves enough runs
_SLOW_DESIGNS, _PROBED = 10**4, 16  # the designs from which that matters, and those of them whose warm-up is probed
_TOO_SLOW = "a first look at each of the {:,} designs would take too long"
_HAS_SLOPES = "the designs are too many to list, and the recursion gives their slopes"
_PATIENCE = 5e8  # firings on the event-driven kernel, past which even a first look at each design takes long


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


class Choice(NamedTuple):
    name: str
    why: str | None = None  # the reason why it suits the problem; None if the user chose it
    settings: Mapping[str, object] = {}


def _first_looks(problem: Problem) -> float:
    """The firings that a first look at each design takes, where designs run one by one."""
    simulator = problem.simulator
    if not simulator.runs_one_by_one or simulator.is_finite:
        return 0
    return len(problem.designs) * _FIRST_LOOK * len(problem.model.transitions)


def _has_slow_warmup(problem: Problem) -> bool:
    """Whether the designs take so long to forget their start that a first look at each is past the usual budget."""
    simulator, designs = problem.simulator, problem.designs
    if not simulator.is_recursion or simulator.is_finite or len(designs) < _SLOW_DESIGNS:
        return False
    probed = designs[spread_rows(len(designs), _PROBED)]
    if not len(probed := probed[~simulator.screen(probed)]):
        return False
    length = first_length(problem, probed)
    firings = len(designs) * cost_of(problem, length) * len(problem.model.transitions)
    return length.warm > _SLOW_WARMUP and firings > simulator.budget


def _are_many(problem: Problem) -> bool:
    """Whether the designs are too many to look at each."""
    return problem.listed is None and (problem.model.space.count(_MANY) > _MANY or _first_looks(problem) > _PATIENCE)


def choose_for_frontier(problem: Problem, checkpoint: Path | None) -> tuple[Choice, Method]:
    """The choice as a result names it, and the form of that method which finds a frontier."""
    assert problem.price is not None
    are_many = problem.listed is None and problem.model.space.count(_MANY) > _MANY
    if are_many and earlier_search(checkpoint) is None and linear_form(problem.price) and suits_a_descent(problem):
        return Choice(Gradient.name, _HAS_SLOPES), GradientFrontier()
    return Choice(Sequential.name), Frontier()


def choose_method(problem: Problem, has_only_targets: bool, checkpoint: Path | None) -> Choice:
    """The method that `auto` takes. A search that an earlier release saved goes on with the one that it took."""
    choice, saved = _suited_to(problem, has_only_targets), earlier_search(checkpoint)
    if saved is None or saved["method"] in (choice.name, Frontier.name):
        return choice
    settings = {"confirm": True} if saved.get("confirm") else {}
    return Choice(str(saved["method"]), "the checkpoint was saved with it", settings)


def _suited_to(problem: Problem, has_only_targets: bool) -> Choice:
    if has_only_targets:
        return Choice(SingleRun.name, "there are targets, but nothing to minimize or maximize")
    space, has_choices = problem.model.space, bool(problem.model.choices)
    is_roster = not has_choices and not_a_roster_problem(problem) is None
    has_shifts = total_of_shifts(problem.model) is not None
    if is_roster and (space.count(_FEW_ROSTERS) > _FEW_ROSTERS if has_shifts else _are_many(problem)):
        return Choice(Roster.name, "there are shifts to count, at a price, and too many rosters to try each")
    is_marking = not has_choices and not_a_marking_problem(problem) is None
    if _are_many(problem):
        # Where each place holds a token or two, and many markings are alike, fractions of a token say little.
        if suits_a_descent(problem) and not (is_marking and Markings.of(problem).retimable):
            return Choice(Gradient.name, _HAS_SLOPES, {"confirm": True})
        if is_marking:
            why = "there is a target and a price on tokens, and too many designs to list"
            return Choice(Greedy.name, why, {"confirm": True})
        if space.unlistable() is not None:
            return Choice(Genetic.name, "the designs cannot be listed")
        if _first_looks(problem) > (_PATIENCE if has_choices else problem.simulator.budget):
            return Choice(Genetic.name, _TOO_SLOW.format(len(problem.designs)))
    if is_marking and _has_slow_warmup(problem):
        return Choice(Greedy.name, _TOO_SLOW.format(len(problem.designs)))
    return Choice(Sequential.name, f"the {len(problem.designs):,} designs can be listed, so the pick can be guaranteed")
