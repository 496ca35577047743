"""Products, orders, and how a transition handles the parts that it takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxteg.model.delays import Delay
from jaxteg.model.expressions.tree import ZERO, Expr

DISPATCH_RULES = ("fifo", "lifo", "shortest", "due", "same_product")


class Step(NamedTuple):
    """How far a part has come: the class of customer, in the words of queueing networks."""

    product: str
    number: int = 0  # the position in the product's route, from 0; always 0 without a route
    order: str = ""  # set only for an order that has times of its own


@dataclass(frozen=True)
class Product:
    name: str
    share: Expr  # of the parts from a source that makes any product
    has_share: bool  # whether that was written
    priority: Expr = ZERO
    due: Expr | None = None  # the time after its birth by which a part should leave
    step_priorities: Mapping[int, Expr] = field(default_factory=dict, hash=False)  # by `Step.number`, where they differ


class Order(NamedTuple):
    """One row of an order list. Times count from the start of the run."""

    step: Step  # the first of its parts
    quantity: int = 1
    release: float = 0.0
    due: float | None = None  # None: that of its product, after its release
    priority: float | None = None


class Case(NamedTuple):
    """What a transition does otherwise for the parts of one product, or at one step."""

    delay: Delay | None = None
    weight: Expr | None = None
    becomes: int | None = None  # the `Step.number` at which the part goes on
    delay_text: str | None = None  # this and the next as they were written
    weight_text: str | None = None


@dataclass(frozen=True)
class Handling:
    """A transition's keys that concern the identity of parts. docs/reference/products.md explains each."""

    cases: Mapping[Step | str, Case] = field(default_factory=dict, hash=False)  # by step, or else by product
    only: bool = False  # whether it takes no parts but those of the `cases`
    makes: str | None = None  # the product of the parts that it begins
    orders: tuple[Order, ...] = ()  # those that it releases, one part in each firing
    dispatch: tuple[str, ...] = ()  # of `DISPATCH_RULES`
    unmixed: bool = False  # whether the parts of one firing must be of one product
    batch_timeout: Expr | None = None
    # The delays by (from, to). Under None is the one for any change, and a part like the last one takes none.
    changeovers: Mapping[tuple[str, str] | None, Delay] = field(default_factory=dict, hash=False)
    interrupts: str | None = None  # the transition whose interrupted parts it takes back
    holds: tuple[str, ...] = ()  # input places whose tokens stay with the part
    frees: tuple[str, ...] = ()  # output places that get back only what the part holds of them
    # The rest only a line sets.
    holding: tuple[str, ...] = ()  # it takes only parts that hold tokens of all these places
    lead: str | None = None  # the input place whose part lends its identity to an assembly
    draws_as: str | None = None  # the name under which it draws its parts' times, if that is not its own
    per_missing_part: Mapping[str, int] = field(
        default_factory=dict, hash=False
    )  # tokens to give for a short batch, by place

    def case(self, step: Step) -> Case | None:
        """The case for a part at this step; None if the transition does not take it."""
        for key in (step, step._replace(order=""), step.product):
            if key in self.cases:
                return self.cases[key]
        return None if self.only else Case()

    @property
    def delays(self) -> list[Delay]:
        """Those that stand in for the transition's delay."""
        return [*(case.delay for case in self.cases.values() if case.delay), *self.changeovers.values()]


PLAIN_HANDLING = Handling()
