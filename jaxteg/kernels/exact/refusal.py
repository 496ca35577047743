"""Why a net has no exact answer here."""

from jaxteg.model.errors import InputError


class NoExactAnswerError(InputError):
    """The net is valid, but only simulation can answer. `reason` is the cause, without the advice to simulate."""

    def __init__(self, reason: str, where: str = "") -> None:
        super().__init__(f"the exact engine cannot answer: {reason}. Leave the engine out, to simulate the net.", where)
        self.reason = reason

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        """Pickle the `reason`, so that an error from a cluster's worker does not get its advice twice."""
        return type(self), (self.reason, self.where)
