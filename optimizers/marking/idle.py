"""The rival that Proth, Sauer, Wardi and Xie set against their IPA heuristic."""

from dataclasses import dataclass
from typing import ClassVar

from optimizers.marking.ipa import Ipa

_PAPER_STEPS = 30


@dataclass(frozen=True)
class Idle(Ipa):
    """Algorithm 2, the paper's naive rival: add a token where a place is most often empty before an idle transition."""

    name: ClassVar[str] = "idle"
    figure: ClassVar[str] = "idle"
    undamped: ClassVar[int] = _PAPER_STEPS
