"""Passes a result's warnings on to a Python caller."""

import warnings
from collections.abc import Iterable

from jaxteg.model.errors import JaxtegWarning


def announce(messages: Iterable[str]) -> None:
    """Each warning points at the line that called the public function."""
    for message in messages:
        warnings.warn(message, JaxtegWarning, stacklevel=3)
