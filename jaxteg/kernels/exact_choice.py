"""When `auto` solves a net in place of simulating it."""

from collections.abc import Sequence

from jaxteg.kernels.choice import engine_used, known_deadlocks
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.exact.refusal import NoExactAnswerError
from jaxteg.kernels.exact.simulator import ExactSimulator
from jaxteg.kernels.interface import Simulator
from jaxteg.model.space.designs import Designs

WHY = "its Markov chain is small, so solving it is quicker than simulating the net"

MOST_DESIGNS = 1000
_MOST_STATES, _MOST_IN_ALL = 20_000, 1_000_000  # of one design, and of all: a tenth of a second, and some seconds


def exact_if_cheaper(
    batches: Sequence[tuple[Simulator, Designs]], takes_deadlocks: bool = False
) -> list[Simulator] | None:
    """For each batch an exact simulator that has solved its designs, or None if the batches should be simulated.

    The exact engine only replaces the event-driven kernel, since the max-plus recursion is as quick. It is not taken
    where the long run hides what a simulation would show: which of several closed classes is reached, or the time
    before a deadlock. With `takes_deadlocks`, as in a search, designs may deadlock as long as one does not.
    """
    if sum(len(designs) for _, designs in batches) > MOST_DESIGNS:
        return None
    solvers, states, some_run = list[Simulator](), 0, False
    for simulator, designs in batches:
        live = designs[~known_deadlocks(simulator, designs)]
        if not len(live) or engine_used(simulator, live)[0] != EventSimulator.name:
            return None
        try:
            solvers.append(exact := ExactSimulator(simulator.setup))
            for row in reversed(range(len(live))):  # the last is often the largest
                _, solved, deadlock = exact.answer(live[row : row + 1], _MOST_STATES)
                is_plain = takes_deadlocks if deadlock else solved.classes == 1 and not solved.left_out
                states, some_run = states + solved.states, some_run or not deadlock
                if not is_plain or states > _MOST_IN_ALL:
                    return None
        except NoExactAnswerError:
            return None
    return solvers if some_run else None
