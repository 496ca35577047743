"""The rule of `routing_rule.py` as the kernel `draw_routes`, with a thread for each stream of draws."""

from jaxteg.kernels.maxplus.draws.routing_rule import RoutingPlan, RoutingRule, SlabArray, StateArray
from jaxteg.kernels.random import variates
from jaxteg.runtime.assembler import WORD, Value, VectorType
from jaxteg.runtime.gpu.c_code import Code
from jaxteg.runtime.gpu.thread_code import ThreadFunction

# The kernel saves the counts from before the slab for `draw_slab`, which numbers its draws by them.
_KERNEL = """
DEVICE void draw_routes_in_thread(const DrawArguments& given, unsigned stream, real*) {{
  if (stream >= given.streams) return;
  const unsigned shape = stream / given.width, replication = given.first_replication + stream % given.width;
  const BranchOdds* odds = given.odds + shape * {odds_rows};
  const i64* offsets = given.offsets + shape * ({forks} + 1);
  const i64 goal = given.cycles ? given.cycles + offsets[{forks}] : 0;
  real* turns = first_row_of(given.slab, given.slab_rows, stream) + i64(given.first_turn) * TILE;
  for (int strand = 0; strand < {strands}; strand++)
    progress(given, stream, given.earlier_row + strand) = progress(given, stream, given.counts_row + strand);
{steps}
}}
"""


def routing_source(plan: RoutingPlan) -> str:
    ticket, thread = Code(), ThreadFunction()
    with ticket.block("DEVICE double ticket(unsigned key_high, unsigned key_low, unsigned wins, unsigned replication)"):
        bits = ticket.let("threefry(key_high, key_low, wins, replication)")
        ticket.line(f"return {variates.exponential(ticket, bits)};")
    thread.for_each(thread.emit(WORD, "given.steps"), _RoutingThread(plan, thread).route)
    forks = len(plan.forks)
    odds_rows = forks * max(len(fork.branches) for fork in plan.forks)
    return f"{ticket}{_KERNEL.format(odds_rows=odds_rows, forks=forks, strands=plan.strands, steps=thread.source())}"


class _RoutingThread(RoutingRule):
    """The state lies in the table `progress`. Counts run from the start of the run, so they have 64 bits."""

    def __init__(self, plan: RoutingPlan, thread: ThreadFunction) -> None:
        super().__init__(plan, thread, WORD, VectorType("float64"))  # C++ narrows what goes to the slab
        self.thread = thread

    def _cell(self, array: StateArray, row: int) -> str:
        fixed = {"waits": f"offsets[{row}]", "wanted": "goal"}
        return fixed.get(array, f"progress(given, stream, given.{array}_row + {row})")

    def load(self, kind: VectorType, array: StateArray, row: int) -> Value:
        return self.thread.emit(kind, self._cell(array, row))

    def store(self, value: Value, array: StateArray, row: int) -> None:
        self.thread.assign(self._cell(array, row), value)

    def write_to_slab(self, value: Value, array: SlabArray, step: Value, row: int) -> None:
        if array != "fired":  # `draw_slab` counts the turns itself
            row += self.plan.strands if array == "gates" else 0
            self.thread.assign(f"turns[({step.name} * given.rows + {row}) * TILE]", value)

    def odds(self, row: int) -> list[Value]:
        key = [self.thread.emit(WORD, f"odds[{row}].key[{word}]") for word in range(2)]
        return [*key, self.thread.emit(self.double, f"odds[{row}].per_weight")]

    def ticket(self, key_high: Value, key_low: Value, per_weight: Value, wins: Value) -> Value:
        drawn = self.thread.emit(self.double, f"ticket({key_high.name}, {key_low.name}, {wins.name}, replication)")
        return drawn * per_weight
