"""The rival that Proth, Sauer, Wardi and Xie set against their IPA heuristic."""

from dataclasses import dataclass
from typing import ClassVar

from optimizers.marking.ipa import Ipa

_PAPER_STEPS = 30  # after which the paper gives up


@dataclass(frozen=True)
class Idle(Ipa):
    """Adds tokens until a target is met, each time where a place is most often empty before an idle transition.

    This is Algorithm 2 of the paper on marking heuristics, which it gives as a naive rival.
    """

    name = "idle"
    figure: ClassVar[str] = "idle"
    undamped: ClassVar[int] = _PAPER_STEPS
