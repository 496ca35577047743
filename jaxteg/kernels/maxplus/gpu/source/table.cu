// The step of any net, which it reads as data: for large nets, and for designs that fire their nodes in several orders.
//
// Python declares before this: Entry, Stay, DEGREE, HAS_FORKS and NEVER. After this it writes `fire`, and names the
// kernel.

DEVICE real fire(const real* ready, real delay, real cap, real fires, real latest, Table table);

// Through the arc in this position of the entry; the last is its cap.
DEVICE real past(const AdvanceArguments& given, const Lane& lane, const Entry& entry, int position, int k, real none) {
  if (entry.arc[position] < 0) return none;
  const int lag = of_design(given, lane, given.lag, entry.arc[position]);
  return firing(lane, entry.arc_base[position], entry.arc_mask[position], k - lag);
}

// `value` is that of the entry before, which a node with many inputs goes on from.
DEVICE real fire_entry(const AdvanceArguments& given, const Lane& lane, const Entry& entry, int k, real value) {
  real ready[DEGREE + 1];
#pragma unroll
  for (int position = 0; position < DEGREE; position++) ready[position] = past(given, lane, entry, position, k, 0);
  ready[DEGREE] = entry.continues ? value : ready[0];
  const real cap = past(given, lane, entry, DEGREE, k, NEVER);
  if (!entry.is_final) return fire(ready, 0, cap, 1, 0, Table{});

  const int row = entry.draw + of_design(given, lane, given.ahead, entry.node);
  const real scale = of_design(given, lane, given.scale, entry.node);
  const real delay = (scale != 0 ? drawn(lane, row) * scale : 0) + of_design(given, lane, given.shift, entry.node);
  const real fires = HAS_FORKS ? drawn(lane, entry.turn) : 1;
  const real latest = HAS_FORKS ? firing(lane, entry.base, entry.mask, k - 1) : 0;
  value = fire(ready, delay, cap, fires, latest, table_of(given, lane, entry.conversion));
  firing(lane, entry.base, entry.mask, k) = value;
  if (fires == 0) keep_in_step(lane, entry.base, entry.mask, entry.depth, k);
  return value;
}

DEVICE void advance_in_thread(const AdvanceArguments& given, unsigned thread, real* shared) {
  if (thread >= i64(given.designs) * given.width) return;
  Lane lane = begin(given, thread, shared);
  const int* order = given.orders + i64(of_design(given, lane, given.order, 0)) * given.entry_count;
  for (int k = given.first; k < given.first + given.steps; k++) {
    real value = 0;
#pragma unroll 1
    for (int position = 0; position < given.entry_count; position++) {
      const Entry entry = given.entries[fetch(order + position)];
      value = fire_entry(given, lane, entry, k, value);
    }
    const real origin = firing(lane, given.origin_base, given.origin_mask, k);
#pragma unroll 1
    for (int pair = 0; pair < given.pairs; pair++) {
      const Stay stay = given.stays[pair];
      real duration = firing(lane, stay.base[0], stay.mask[0], k) - firing(lane, stay.base[1], stay.mask[1], k);
      if (HAS_FORKS) duration *= drawn(lane, stay.turn);
      lane.sums[(1 + pair) * lane.lanes] += duration;
      if (pair < given.recorded) tally(given, lane, pair, k, duration);
    }
    if (rebases(given, k + 1)) rebase(given, lane, origin);
    lane.draws += given.rows * TILE;
  }
  end(given, lane);
}
