"""What a user is told beside a result: its warnings, and why its engine was taken."""

import warnings
from collections.abc import Iterable

from jaxteg.model.errors import JaxtegWarning


def announce(messages: Iterable[str], depth: int = 1) -> None:
    """Warn of each message, at the line that called the public function. That function is `depth` calls up."""
    for message in messages:
        warnings.warn(message, JaxtegWarning, stacklevel=depth + 2)


def engine_note(engine: str, reason: str | None) -> list[str]:
    """A sentence on why designs left the max-plus recursion, if any did, or on why the exact engine was taken."""
    if reason is None:
        return []
    if engine == "exact":
        return [f"The engine exact was taken because {reason}. --engine event simulates it."]
    return [f"{reason}." if engine == "maxplus" else f"The faster engine maxplus does not apply: {reason}."]
