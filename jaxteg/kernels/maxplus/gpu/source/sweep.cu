// The two loops of a sweep, with a block of threads for each replication, on the schedule of `adjoint/wavefront.py`.
//
// Python declares before this: SweepArguments, WORDS, the positions of some words as SLAB_WORD and so on, and the
// functions `tape_entry` and `take_back_entry`, which make one step of one entry.

// One replication's part of the arguments. Its rings are copied to shared memory, if they fit there.
// All threads of the block must make it, since they copy the rings together.
struct Replication {
  unsigned lane;
  real* rings;
  i64 words[WORDS];

  DEVICE_METHOD Replication(const SweepArguments& given, unsigned thread, real* shared) : lane(thread / BLOCK) {
    // The prelude gives each thread its own column of shared memory. Here all share the whole.
    rings = given.workspace ? given.workspace + i64(lane) * given.working_rows : shared - thread % BLOCK;
    for (int i = 0; i < WORDS; i++) words[i] = given.words[i];
    const i64 first_entry = i64(lane) * given.entry_count;
    words[BUFFER_WORD] = i64(rings);
    words[SLAB_WORD] = i64(first_row_of((real*)words[SLAB_WORD], given.tile_rows, lane));
    words[TAPE_WORD] += first_entry * given.steps * sizeof(real);
    words[TOTALS_WORD] += first_entry * sizeof(double);
    words[WORTH_WORD] += first_entry * sizeof(real);
    words[SHARES_WORD] += first_entry * sizeof(real);
    together(given.working_rows, [&](int row) { rings[row] = row < given.rows ? saved(given, row) : 0; });
  }

  DEVICE_METHOD real& saved(const SweepArguments& given, int row) { return given.saved[i64(row) * given.lanes + lane]; }
};

// Calls `work(entry, step)` for each entry that has a step in this tick.
template <class Work> DEVICE void in_tick(const SweepArguments& given, int tick, Work work) {
  const int phase = tick % given.interval, first = fetch(given.first_of_phase + phase);
  together(fetch(given.first_of_phase + phase + 1) - first, [&](int index) {
    const int step = tick / given.interval - fetch(given.stages + first + index);
    if (step >= 0 && step < given.steps) work(fetch(given.by_phase + first + index), step);
  });
}

DEVICE void tape_in_thread(const SweepArguments& given, unsigned thread, real* shared) {
  if (!works_together(thread)) return;
  Replication run(given, thread, shared);
  for (int tick = 0; tick < given.ticks; tick++)
    in_tick(given, tick, [&](i64 entry, i64 step) { tape_entry(run.words, entry, step); });
  // The output's time is taken off all times, so that they stay small and precise.
  const real elapsed = run.rings[given.output_row];
  together(given.timed_rows, [&](int row) { run.saved(given, row) = run.rings[row] - elapsed; });
  if (thread % BLOCK == 0) given.elapsed[run.lane] += elapsed;
}

DEVICE void take_back_in_thread(const SweepArguments& given, unsigned thread, real* shared) {
  if (!works_together(thread)) return;
  Replication run(given, thread, shared);
  for (int tick = given.ticks - 1; tick >= 0; tick--)
    in_tick(given, tick, [&](i64 entry, i64 step) { take_back_entry(run.words, entry, step); });
  together(given.timed_rows, [&](int row) { run.saved(given, row) = run.rings[row]; });
}
