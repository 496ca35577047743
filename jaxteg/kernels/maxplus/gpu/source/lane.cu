// What both forms of the step do alike. A thread has one lane: one replication of one design.
//
// Python declares before this: AdvanceArguments, IN_SHARED_MEMORY, and the constants of `durations.py` and
// `conversion_tables.py`.

struct Lane {
  int design, replication;
  i64 lanes;
  real* home;         // its column of the buffer
  real* rings;        // that, or its column of shared memory
  double* sums;       // its column: the offset taken off its times, and then each pair's total
  const real* draws;  // the first row of the current step
};

DEVICE real& at_home(const Lane& lane, int row) { return lane.home[row * lane.lanes]; }

// Threads of a warp may read different rows, but never the same bank of shared memory.
DEVICE real& ring_row(const Lane& lane, int row) {
  return IN_SHARED_MEMORY ? lane.rings[row * BLOCK] : at_home(lane, row);
}

// Firing k of the ring that begins at row `base`.
DEVICE real& firing(const Lane& lane, int base, int mask, int k) { return ring_row(lane, base + (k & mask)); }

DEVICE real drawn(const Lane& lane, int row) { return fetch(lane.draws + row * TILE); }

// An entry of a table of shape (items, designs).
template <class T> DEVICE T of_design(const AdvanceArguments& given, const Lane& lane, const T* table, int item) {
  return fetch(table + (item * given.designs + lane.design));
}

DEVICE Lane begin(const AdvanceArguments& given, unsigned thread, real* shared) {
  Lane lane;
  lane.design = int(thread / given.width);
  lane.replication = int(thread % given.width);
  lane.lanes = i64(given.designs) * given.width;
  lane.home = given.buffer + thread;
  lane.rings = shared;
  lane.sums = given.sums + thread;
  const unsigned stream = of_design(given, lane, given.shape, 0) * given.width + lane.replication;
  lane.draws = first_row_of(given.slab, given.slab_rows, stream);
  if (IN_SHARED_MEMORY) {
#pragma unroll 1
    for (int row = 0; row < given.ring_rows; row++) ring_row(lane, row) = at_home(lane, row);
  }
  return lane;
}

DEVICE void end(const AdvanceArguments& given, const Lane& lane) {
  if (IN_SHARED_MEMORY) {
#pragma unroll 1
    for (int row = 0; row < given.ring_rows; row++) at_home(lane, row) = ring_row(lane, row);
  }
}

// After firing k is written in a step in which the node has not fired: as `native.keep_in_step`.
DEVICE void keep_in_step(const Lane& lane, int base, int mask, int depth, int k) {
#pragma unroll 1
  for (int age = 1; age < depth; age++) firing(lane, base, mask, k - age) = firing(lane, base, mask, k - age - 1);
}

// The pieces of one conversion between working times. Without rows it leaves times as they are.
struct Table {
  const double* cells;
  int rows;
};

DEVICE Table table_of(const AdvanceArguments& given, const Lane& lane, int conversion) {
  if (conversion < 0) return Table{};
  const i64 position = i64(of_design(given, lane, given.shape, 0)) * given.conversion_count + conversion;
  return Table{given.conversions + position * given.table_rows * COLUMNS, given.table_rows};
}

DEVICE real converted(Table table, real time) {
  if (!table.rows) return time;
  const double* begins = table.cells + BEGIN * table.rows;
  const double period = fetch(begins + table.rows - 1);
  const double start = floor(time / period) * period, phase = least(time - start, period);
  int piece = 0;
  for (int half = table.rows / 2; half; half /= 2) piece += fetch(begins + piece + half) < phase ? half : 0;
  const double* cells = table.cells + piece;
  return real(start + fetch(cells + INTERCEPT * table.rows) + fetch(cells + SLOPE * table.rows) * phase);
}

// Times are kept small, and so precise: when k is a multiple of the period, an offset is taken off them all.
DEVICE int next_rebase(const AdvanceArguments& given, int k) { return (k / given.period + 1) * given.period; }

DEVICE bool rebases(const AdvanceArguments& given, int k) { return given.rebases && k % given.period == 0; }

DEVICE void rebase(const AdvanceArguments& given, const Lane& lane, real offset) {
#pragma unroll 1
  for (int row = 0; row < given.ring_rows; row++) ring_row(lane, row) -= offset;
  lane.sums[0] += offset;
}

// Count one duration of a recorded pair in step k, for each measure that asks for it: as `DurationTally.add`.
DEVICE void tally(const AdvanceArguments& given, const Lane& lane, int pair, int k, real duration) {
#pragma unroll 1
  for (int index = 0; index < given.tallies; index++) {
    const Asked asked = given.asked[index * given.recorded + pair];
    if (asked.position < 0) continue;
    u64* counts = given.bins + (i64(lane.design) * given.bin_rows + asked.first_row) * given.width + lane.replication;
    const bool is_above = duration > of_design(given, lane, given.limits, index);
    if (!asked.is_percentile) {
      *counts += is_above;
    } else if (is_above) {
      const int bits = bits_of(float(duration)), bin = least(greatest(bits / BIN_WIDTH - FIRST_BIN, 1), BINS - 1);
      const u64 serial = u64((given.first_serial + (k - given.first)) * asked.pairs + asked.position) * MIXER;
      const u64 ranked = (serial ^ serial >> 29) * MIXER >> 32 << 32 | unsigned(bits);
      u64& sample = counts[i64(BINS + bin) * given.width];  // with its bits inverted, so that 0 is an empty bin
      counts[i64(bin) * given.width] += 1;
      sample = greatest(sample, ~ranked);
    }
  }
}
