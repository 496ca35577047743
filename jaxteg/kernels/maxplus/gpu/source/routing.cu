// Draws the lots of a net's forks, and writes each step's turns and gates to the slab: as `fates.py` does in JAX.
//
// Python declares before this: Fork, Gate and BranchOdds. After this it writes `ticket`.

DEVICE double ticket(unsigned key_high, unsigned key_low, unsigned wins, unsigned replication);

// The branch that a token at this fork takes: this step's token, or the one so many `ahead` of it.
DEVICE double& upcoming(const DrawArguments& given, unsigned stream, int fork, int ahead) {
  return progress(given, stream, given.upcoming_row + (given.known - 1 - ahead) * given.fork_count + fork);
}

// The least ticket wins, the losers keep what is left of theirs, and the winner draws anew.
DEVICE void draw_lot(const DrawArguments& given, unsigned stream, int fork) {
  const int tickets = given.ticket_row + fork, stride = given.fork_count;
  int winner = 0;
  double lowest = progress(given, stream, tickets);
  for (int branch = 1; branch < given.branches; branch++) {
    const double own = progress(given, stream, tickets + branch * stride);
    if (own < lowest) winner = branch, lowest = own;
  }
  for (int branch = 0; branch < given.branches; branch++) progress(given, stream, tickets + branch * stride) -= lowest;

  const BranchOdds odds = given.odds[(stream / given.width * given.branches + winner) * stride + fork];
  const unsigned wins = unsigned(progress(given, stream, given.win_row + winner * stride + fork) += 1);
  const unsigned replication = given.first_replication + stream % given.width;
  const double drawn = ticket(unsigned(odds.key[0]), unsigned(odds.key[1]), wins, replication);
  progress(given, stream, tickets + winner * stride) = drawn * odds.per_weight;
  for (int ahead = 0; ahead + 1 < given.known; ahead++)
    upcoming(given, stream, fork, ahead) = upcoming(given, stream, fork, ahead + 1);
  upcoming(given, stream, fork, given.known - 1) = winner;
}

// A thread has one stream. Once that has made its cycles, nothing has its turn.
DEVICE void draw_fates_in_thread(const DrawArguments& given, unsigned stream, real*) {
  if (stream >= given.streams) return;
  const i64* offsets = given.offsets + stream / given.width * (given.fork_count + 1);  // of the forks and the output
  const i64 goal = given.cycles ? given.cycles + offsets[given.fork_count] : 0;
  for (int strand = 0; strand < given.strands; strand++)
    progress(given, stream, given.earlier_row + strand) = progress(given, stream, given.count_row + strand);

  real* turns = first_row_of(given.slab, given.slab_rows, stream) + i64(given.first_turn) * TILE;
  for (int step = 0; step < given.steps; step++, turns += given.rows * TILE) {
    real* gates = turns + given.strands * TILE;
    turns[0] = progress(given, stream, given.count_row + given.output_strand) < goal;
    for (int index = 0; index < given.fork_count; index++) {
      const Fork fork = given.forks[index];
      const double earlier = progress(given, stream, given.count_row + fork.strand);
      const bool draws = turns[fork.strand * TILE] != 0 && earlier >= offsets[index];
      for (int branch = 0; branch < fork.branches; branch++) {
        const int strand = given.branch_strands[index * given.branches + branch];
        turns[strand * TILE] = draws && upcoming(given, stream, index, 0) == branch;
      }
      for (int position = fork.first_gate; position < fork.last_gate; position++) {
        const Gate gate = given.gates[position];
        const int branch = int(upcoming(given, stream, index, gate.ahead));
        gates[gate.row * TILE] = draws && given.opens[position * given.branches + branch] ? 0 : real(gate.closed);
      }
      if (draws) draw_lot(given, stream, index);
    }
    for (int strand = 0; strand < given.strands; strand++)
      progress(given, stream, given.count_row + strand) += turns[strand * TILE];
  }
}
