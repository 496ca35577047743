"""The faults of a net that show only as it runs, in the same words for the event kernel and the exact engine."""

from collections.abc import Iterable

from jaxteg.model.errors import InputError, listing


def timeless_loop(transitions: Iterable[str], where: str) -> InputError:
    return InputError(
        f"the transitions {listing(dict.fromkeys(transitions))} fire in a loop that takes no time, so time never "
        "passes. Give one of them a delay, or a lower priority than the way out of the loop.",
        where,
    )


def bad_speed(transition: str, details: str, where: str) -> InputError:
    """`details` says what the speed is, and in which state."""
    return InputError(
        f'the speed or rate of transition "{transition}" is {details}, but must be a finite number, zero or more. '
        "Bound it, as in max(0, …).",
        where,
    )
