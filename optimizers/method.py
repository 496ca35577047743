"""What a method is: settings, and steps from one saved state to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, get_type_hints

import numpy as np

from jaxteg.model.settings import whole_setting
from jaxteg.model.space.designs import Designs, PerDesign
from jaxteg.stats.intervals import Estimate
from optimizers.problem import Overruling, Problem


@dataclass(kw_only=True)
class State:
    """All that a method knows. Fields hold arrays or JSON values, and their names are the checkpoint's format.

    A new field needs a default, for the files that lack it, and the next `FORMAT` in `shared/checkpoint.py`.
    """

    done: bool = False
    out_of_budget: bool = False
    failure: str | None = None  # why there is no answer
    removed: dict[str, int] = field(default_factory=dict)  # the count of designs, by pruning rule
    history: list[dict[str, Any]] = field(default_factory=list)  # an entry for each step, in the method's own keys
    overruled: list[Overruling] = field(default_factory=list)  # the picks that a final estimate contradicted

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> tuple[State, bool]:
        """The state from the fields in a checkpoint, and whether it has to be reopened before it can go on."""
        return cls(**saved), False


MethodState = TypeVar("MethodState", bound=State)


class Proved(NamedTuple):
    """A loss that no design can get below."""

    loss: float
    why: str


@dataclass
class Outcome:
    """What a state says so far.

    `picks` are in order of preference. Unless they are `verified`, `conclude` takes the first that
    meets the constraints on a new substream. `seen` are the simulated designs, and `losses` their estimates.
    """

    picks: Designs
    statement: str
    verified: bool = False
    guaranteed: bool = False
    for_one_sample: bool = False  # whether the claim is about one run only, so that the long run cannot overrule it
    tolerance: float | None = None
    margin: float = 0.0  # the largest margin of a target within which a design was passed over
    ceiling: float | None = None  # an upper bound on the first pick's loss
    proved: Proved | None = None  # the statement gets the pick's gap to it, once that is estimated
    contenders: Designs | None = None  # the designs that are still in the running
    seen: Designs | None = None
    losses: Estimate | None = None
    spared: dict[str, int] = field(default_factory=dict)  # by rule: the designs that were ruled out unsimulated
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Method(ABC, Generic[MethodState]):
    """A search method. The fields of a subclass are its settings, which users give by name.
    `help(optimize)` shows the first paragraph of its docstring, and what its `Attributes:` say of each setting.

    A method never loops by itself. The driver calls `step` until the state is done, and sees to the budget, checkpoints
    and Ctrl-C in between. The class variables tell the driver what the method can do. A subclass sets them with no
    annotation, since a plain one would make them settings.
    """

    name: ClassVar[str]
    takes_tolerance: ClassVar[bool] = False
    takes_margin: ClassVar[bool] = False
    # Whether it looks at the objective. If not, any design that meets the targets will do.
    optimizes: ClassVar[bool] = True
    # The engine on which it searches whatever is asked for, and then on this machine. None if it takes any.
    fixed_engine: ClassVar[str | None] = None
    # Whether it steers by the long run, even where `until` ends each run.
    needs_long_run: ClassVar[bool] = False
    # Whether it takes one structure at a time. A model's alternatives are then searched in turn.
    one_structure: ClassVar[bool] = False
    # Whether it works through a list of all designs, and takes the exact engine where that solves them quickly.
    lists_designs: ClassVar[bool] = False
    # Whether it only ever looks near one design, so that a result does not call its pick the best.
    is_local: ClassVar[bool] = False
    # The settings that are times, which a user may write with a unit.
    time_settings: ClassVar[tuple[str, ...]] = ()
    # Whether, in a run that ends, it measures after a `warmup` that the user gives.
    takes_finite_warmup: ClassVar[bool] = True

    @abstractmethod
    def start(self, problem: Problem) -> MethodState:
        """The first state. Raises `InputError` for a problem that the method cannot take."""

    @abstractmethod
    def step(self, problem: Problem, state: MethodState) -> None:
        """Do a short piece of work on a copy of the state. The same state must always give the same next one."""

    @abstractmethod
    def outcome(self, problem: Problem, state: MethodState) -> Outcome:
        """What the state says so far, whether or not the search has ended."""

    def reopen(self, problem: Problem, state: MethodState) -> MethodState:
        """The state to go on from once the pick is overruled. By default all is done again, and the history is kept."""
        return replace(self.start(problem), history=state.history, overruled=state.overruled)

    def has_use_for_tolerance(self, problem: Problem) -> bool:
        return self.takes_tolerance

    def unused_settings(self, problem: Problem, user_settings: Collection[str]) -> Iterator[str]:
        """For each of the user's settings that does nothing in this problem, words that go after "has no use for"."""
        return iter(())

    @property
    def state_type(self) -> type[State]:
        """The class that a checkpoint is read into: the one that `start` is annotated to return."""
        return get_type_hints(self.start)["return"]

    @classmethod
    def settings(cls) -> list[str]:
        return [part.name for part in fields(cls)]


def check_whole(method: Method, **ranges: tuple[int, int]) -> None:
    """Refuse settings outside their ranges, and store those such as 1e4 as integers. None stands for a default."""
    defaults = {part.name: part.default for part in fields(method)}
    for name, (least, most) in ranges.items():
        if getattr(method, name) is not None or defaults[name] is not None:
            object.__setattr__(method, name, whole_setting(name, getattr(method, name), least, most))


def interval(value: PerDesign, half_width: PerDesign) -> Estimate:
    with np.errstate(invalid="ignore"):
        return Estimate(value, value - half_width, value + half_width)
