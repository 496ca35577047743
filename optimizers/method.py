"""What a method is: settings, and steps from one saved state to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from jaxteg.engine.settings import whole_setting
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Estimate
from optimizers.problem import Overruling, Problem


@dataclass(kw_only=True)
class State:
    """All that a method knows. Fields hold arrays or JSON values, and their names are the checkpoint's format."""

    done: bool = False
    out_of_budget: bool = False
    failure: str | None = None  # why there is no answer
    removed: dict[str, int] = field(default_factory=dict)  # by each pruning rule
    history: list[dict[str, Any]] = field(default_factory=list)
    overruled: list[Overruling] = field(default_factory=list)


@dataclass
class Outcome:
    """What a state says so far.

    `picks` are in order of preference. Unless they are `verified`, the driver takes the first that
    meets the constraints on fresh draws. `seen` and `losses` are the search's own estimates.
    """

    picks: Designs
    statement: str
    verified: bool = False
    guaranteed: bool = False
    for_one_sample: bool = False  # whether the claim is about one run only, so that the long run cannot overrule it
    tolerance: float | None = None
    ceiling: float | None = None  # an upper bound on the first pick's loss
    contenders: Designs | None = None
    seen: Designs | None = None
    losses: Estimate | None = None
    spared: dict[str, int] = field(default_factory=dict)  # by rule: the designs that were ruled out unsimulated
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Method(Protocol):
    name: ClassVar[str]
    state_type: ClassVar[type[State]]

    def start(self, problem: Problem) -> Any: ...

    def step(self, problem: Problem, state: Any) -> None:
        """Do a short piece of work on a copy of the state. The same state must always give the same next one."""

    def outcome(self, problem: Problem, state: Any) -> Outcome: ...

    def reopen(self, problem: Problem, state: Any) -> State:
        """The state without its verdicts, so that they are all made again. What is not a verdict is kept."""


def started_again(first: State, state: State) -> State:
    """For a method whose whole state rests on verdicts: its `first` state, with the record of the earlier search."""
    return replace(first, history=state.history, overruled=state.overruled)


def check_whole(method: Any, **ranges: tuple[int, int]) -> None:
    """Refuse settings outside their ranges, and store those such as 1e4 as integers. None stands for a default."""
    defaults = {part.name: part.default for part in fields(method)}
    for name, (least, most) in ranges.items():
        if getattr(method, name) is not None or defaults[name] is not None:
            object.__setattr__(method, name, whole_setting(name, getattr(method, name), least, most))


def interval(value: np.ndarray, margin: np.ndarray) -> Estimate:
    with np.errstate(invalid="ignore"):
        return Estimate(value, value - margin, value + margin)
