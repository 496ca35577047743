"""The methods by name, and which of them `auto` takes."""

from typing import Any

from optimizers.exhaustive import Exhaustive
from optimizers.ordinal import Ordinal
from optimizers.problem import Problem
from optimizers.sequential import Sequential

METHODS: dict[str, Any] = {kind.name: kind for kind in (Sequential, Exhaustive, Ordinal)}


def choose_method(problem: Problem) -> tuple[str, str]:
    """A method's name, and why it suits the problem."""
    return "sequential", f"the {len(problem.designs):,} designs can be listed, so the pick can be guaranteed"
