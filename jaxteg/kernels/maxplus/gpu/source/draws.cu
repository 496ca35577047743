// Fills a slab with the draws of some steps, as `draws/slabs.py` does in JAX, and sums its rows.
//
// Python declares before this: DrawArguments, Drawn, PIECES, FORKS and HAS_FORKS. After this it writes `threefry` and
// `draw`, and names the kernels.

// The delay of one firing. It moves on the `wear`: the work left and the failures so far, for each part that fails,
// and the product that a machine is set for. `part` is the number of the firing's part.
DEVICE double draw(int form, const double* numbers, double* wear, unsigned index, unsigned part, unsigned replication);

// One row of the table that says where each stream has got to. Doubles hold its whole numbers exactly.
DEVICE double& progress(const DrawArguments& given, unsigned stream, int row) {
  return given.progress[row * i64(given.streams) + stream];
}

DEVICE void move_wear(const DrawArguments& given, unsigned stream, const Drawn& delay, double* wear, bool is_saved) {
#pragma unroll
  for (int i = 0; i < WEAR; i++) {
    if (i >= delay.wear_count) continue;
    double& saved = progress(given, stream, delay.wear_row + i * delay.stride);
    (is_saved ? saved : wear[i]) = is_saved ? wear[i] : saved;
  }
}

// A thread has one delay in one stream. Where a draw depends on those before it, it makes all the steps in order.
// Otherwise PIECES threads share them.
DEVICE void draw_slab_in_thread(const DrawArguments& given, unsigned thread, real*) {
  const unsigned stream = thread % given.streams, rest = thread / given.streams;
  const int which = int(rest % given.delay_count), piece = int(rest / given.delay_count);
  const Drawn delay = given.delays[which];
  const int pieces = HAS_FORKS || delay.wear_count ? 1 : PIECES;
  if (piece >= pieces) return;

  const unsigned shape = stream / given.width;
  const unsigned replication = given.first_replication + stream % given.width;
  const double* numbers = given.numbers + shape * given.number_count + delay.numbers;
  real* slab = first_row_of(given.slab, given.slab_rows, stream);
  double wear[WEAR + 1] = {};
  move_wear(given, stream, delay, wear, false);
  // With forks: the number of the delay's next firing, which is below 0 while it is behind its strand.
  i64 next = HAS_FORKS ? i64(progress(given, stream, given.earlier_row + delay.strand) - numbers[-1]) : 0;
  // On a branch: the number of the part that passes the first fork in the slab's first step.
  const bool is_routed = HAS_FORKS && delay.strand;
  const i64 routed = is_routed ? i64(progress(given, stream, given.earlier_row)) - given.offsets[shape * (FORKS + 1)] : 0;
#pragma unroll 1
  for (int step = piece; step < given.steps + given.margin; step += pieces) {
    real* rows = slab + i64(step) * given.rows * TILE;
    const bool has_turn = !HAS_FORKS || rows[(given.first_turn + delay.strand) * TILE] != 0;
    const i64 first = HAS_FORKS ? next : given.first_draw + step;
    const bool fires = has_turn && first >= 0 && unsigned(first) % delay.period == 0;
    next += has_turn;
#pragma unroll 1
    for (int turn = 0; turn < delay.repeats; turn++) {
      const unsigned index = unsigned(first * delay.repeats + turn) / delay.period;
      const unsigned part = is_routed ? unsigned(routed + step) : index;
      const double value = fires ? draw(delay.form, numbers, wear, index, part, replication) : 0;
      rows[(delay.row + turn * delay.stride) * TILE] = real(value);
    }
    // The steps of the margin only look ahead. The next slab draws them again.
    if (step + 1 == given.steps) move_wear(given, stream, delay, wear, true);
  }
}

// A thread has one row of draws in one stream.
DEVICE void add_up_in_thread(const DrawArguments& given, unsigned thread, real*) {
  if (thread >= i64(given.streams) * given.first_turn) return;
  const real* row = first_row_of(given.slab, given.slab_rows, thread % given.streams) + thread / given.streams * TILE;
  double sum = 0;
  for (int step = 0; step < given.steps; step++) sum += fetch(row + i64(step) * given.rows * TILE);
  given.work[thread] += sum;
}
