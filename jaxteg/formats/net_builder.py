"""Builds a model in Python code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from jaxteg.formats.model_file import load
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model

Ends = str | Sequence[str] | Mapping[str, int | str] | None  # the transitions on one side of a place


class NetBuilder:
    """Builds a model in code, one part at a time. Each method but `build` returns the builder.

    Args:
        name: The model's name.
        **keys: Further top-level keys of a model file, such as `time_unit`.

    Examples:
        >>> net = jaxteg.NetBuilder("loop").transition("load", 1).transition("mill", 3)
        >>> net = net.place("loaded", "load", "mill").place("pallets", "mill", "load", tokens=1)
        >>> print(jaxteg.simulate(net.build())["cycle_time"].mean)
        [4.]
    """

    def __init__(self, name: str = "model", **keys: object) -> None:
        self._keys: dict[str, Any] = {"name": name, **keys}

    def constant(self, name: str, value: float | str) -> NetBuilder:
        """Add a constant with this `name`. Its `value` is a number or an expression."""
        return self._add("constants", name, value)

    def variable(self, name: str, **keys: object) -> NetBuilder:
        """Add a variable with this `name`. The `keys` are `min`, `max`, `values`, `real` and `default`."""
        return self._add("variables", name, keys)

    def transition(self, name: str, delay: float | str = 0, **keys: object) -> NetBuilder:
        """Add a transition with this `name` and `delay`, such as 3 or "exponential(mean=3)".

        The `keys` are `servers`,
        `priority`, `weight`, `guard`, `speed`, `counts`, `policy`, `first_come` and `in_turn`.
        """
        return self._add("transitions", name, {"delay": delay, **keys})

    def place(self, name: str, source: Ends = None, target: Ends = None, **keys: object) -> NetBuilder:
        """Add a place with this `name`, from the transition `source` to the transition `target`.

        Either may also be a list of transitions, or a dict of their arc weights. The `keys` are a place's other keys
        in a model file, such as `tokens` and `capacity`.
        """
        return self._add("places", name, {"from": source, "to": target, **keys})

    def constraint(self, text: str) -> NetBuilder:
        """Add a constraint, whose `text` is such as "throughput >= 0.2"."""
        self._keys["constraints"] = [*self._keys.get("constraints", ()), text]
        return self

    def build(self, **keys: object) -> Model:
        """Check the model, and return it. The `keys` are further top-level keys, such as `output` and `minimize`."""
        return load(self._keys | keys)

    def _add(self, section: str, name: str, value: object) -> NetBuilder:
        entries = self._keys.setdefault(section, {})
        if name in entries:
            raise InputError(f'"{name}" is already among the {section}. Choose another name.')
        entries[name] = value
        return self
