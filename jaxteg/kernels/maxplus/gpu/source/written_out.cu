// The step of a small net, with its nodes' values and its design's numbers in registers.
//
// Python declares before this: the lengths of the arrays here, and ORIGIN, the origin's place among the carried values.
// After this it writes `step`, and names the kernel.

struct Registers {
  // C++ has no empty arrays, so each has an entry to spare.
  real last[CARRIED + 1], total[PAIRS + 1], scale[DRAWN + 1], shift[SHIFTED + 1];
  int lag[LAGGED + 1], ahead[STAGGERED + 1];
};

DEVICE void step(const AdvanceArguments& given, const Lane& lane, Registers& registers, int k);

// The loop is unrolled, or the array that it indexes could not stay in registers.
#define FOR_EACH(index, count) _Pragma("unroll") for (int index = 0; index < count; index++)

DEVICE void advance_in_thread(const AdvanceArguments& given, unsigned thread, real* shared) {
  if (thread >= i64(given.designs) * given.width) return;
  Lane lane = begin(given, thread, shared);
  Registers registers;
  FOR_EACH(i, CARRIED) registers.last[i] = lane.home[given.carried_before[i]];
  FOR_EACH(i, DRAWN) registers.scale[i] = of_design(given, lane, given.scale, i);
  FOR_EACH(i, SHIFTED) registers.shift[i] = of_design(given, lane, given.shift, i);
  FOR_EACH(i, LAGGED) registers.lag[i] = of_design(given, lane, given.lag, i);
  FOR_EACH(i, STAGGERED) registers.ahead[i] = of_design(given, lane, given.ahead, i);
  const int last_step = given.first + given.steps;
#pragma unroll 1
  for (int k = given.first; k < last_step;) {
    FOR_EACH(i, PAIRS) registers.total[i] = 0;
#pragma unroll 1
    for (const int pause = least(last_step, next_rebase(given, k)); k < pause; k++) {
      step(given, lane, registers, k);
      lane.draws += ROWS * TILE;
    }
    FOR_EACH(i, PAIRS) lane.sums[(1 + i) * lane.lanes] += registers.total[i];
    if (rebases(given, k)) {
      const real offset = registers.last[ORIGIN];
      FOR_EACH(i, CARRIED) registers.last[i] -= offset;
      rebase(given, lane, offset);
    }
  }
  end(given, lane);
  FOR_EACH(i, CARRIED) lane.home[given.carried_after[i]] = registers.last[i];
}
