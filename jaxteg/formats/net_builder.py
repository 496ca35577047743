"""Builds a model in Python code."""

from __future__ import annotations

from typing import Any

from jaxteg.formats.model_file import load
from jaxteg.model.errors import InputError
from jaxteg.model.model import Model


class NetBuilder:
    """Collects the keys of a model file, one part at a time. Each method returns the builder."""

    def __init__(self, name: str = "model", **keys: Any) -> None:
        self._keys: dict[str, Any] = {"name": name, **keys}

    def constant(self, name: str, value: float | str) -> NetBuilder:
        return self._add("constants", name, value)

    def variable(self, name: str, **keys: Any) -> NetBuilder:
        """`keys` are `min`, `max`, `values`, `real` and `default`."""
        return self._add("variables", name, keys)

    def transition(self, name: str, delay: float | str = 0, **keys: Any) -> NetBuilder:
        """`keys` are `servers`, `priority`, `weight`, `guard`, `speed`, `policy` and `first_come`."""
        return self._add("transitions", name, {"delay": delay, **keys})

    def place(self, name: str, source: Any = None, target: Any = None, **keys: Any) -> NetBuilder:
        """`source` and `target` are the file's `from` and `to`; `keys` are its other keys, such as `tokens`."""
        return self._add("places", name, {"from": source, "to": target, **keys})

    def constraint(self, text: str) -> NetBuilder:
        self._keys["constraints"] = [*self._keys.get("constraints", ()), text]
        return self

    def build(self, **keys: Any) -> Model:
        """Check the model. `keys` are further top-level keys, such as `output` and `minimize`."""
        return load(self._keys | keys)

    def _add(self, section: str, name: str, value: Any) -> NetBuilder:
        entries = self._keys.setdefault(section, {})
        if name in entries:
            raise InputError(f'"{name}" is already among the {section}. Choose another name.')
        entries[name] = value
        return self
