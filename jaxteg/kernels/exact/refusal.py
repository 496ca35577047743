"""Why a net has no exact answer here."""

from jaxteg.model.errors import InputError


class NoExactAnswerError(InputError):
    """The net itself is in order, and can be simulated. `reason` is the cause without that advice."""

    def __init__(self, reason: str, where: str = "") -> None:
        super().__init__(f"the exact engine cannot answer: {reason}. Leave the engine out, to simulate the net.", where)
        self.reason = reason

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        """So that it comes back from a cluster's worker with its advice once."""
        return type(self), (self.reason, self.where)
