// A scalar baseline for sharing out slots: one run of a serial line whose machines fail, and one pass back through it.
// Blocking is after service. slots[i] lies after machine i, and may be fractional.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { OWN_LAST_PART, MACHINE_BEFORE, ROOM_AHEAD };

static double exponential(uint64_t *state, double mean) {
  *state = *state * 6364136223846793005ULL + 1442695040888963407ULL;
  return -mean * log(((*state >> 11) + 1) * 0x1p-53);
}

// Adds to worth[i] by how much the run would be shorter for each further slot in buffer i.
void worth_of_slots(int machines, int parts, int warmup, int seed, const double *cycle, const double *mtbf,
                    const double *mttr, const double *slots, double *worth) {
  uint64_t state = 0x9E3779B97F4A7C15ULL * (seed + 1);
  int lag[machines], past = 0;
  double fraction[machines], until_failure[machines];
  for (int i = 0; i < machines; i++) {
    until_failure[i] = exponential(&state, mtbf[i]);
    lag[i] = i + 1 < machines ? (int)slots[i] + 1 : 0;
    fraction[i] = i + 1 < machines ? slots[i] + 1 - lag[i] : 0;
    if (lag[i] + 1 > past) past = lag[i] + 1;
  }
  int rows = past + parts;
  double (*departure)[machines] = calloc(rows, sizeof *departure);
  float (*adjoint)[machines] = calloc(rows, sizeof *adjoint);
  char (*cause)[machines] = calloc(rows, sizeof *cause);
  for (int k = past; k < rows; k++)
    for (int i = 0; i < machines; i++) {
      double time = departure[k - 1][i];
      if (i && departure[k][i - 1] > time) time = departure[k][i - 1], cause[k][i] = MACHINE_BEFORE;
      time += cycle[i];
      for (until_failure[i] -= cycle[i]; until_failure[i] < 0; until_failure[i] += exponential(&state, mtbf[i]))
        time += exponential(&state, mttr[i]);
      if (lag[i]) {
        double newer = departure[k - lag[i]][i + 1], room = newer - fraction[i] * (newer - departure[k - lag[i] - 1][i + 1]);
        if (room > time) time = room, cause[k][i] = ROOM_AHEAD;
      }
      departure[k][i] = time;
    }
  adjoint[rows - 1][machines - 1] = 1;
  for (int k = rows - 1; k >= past + warmup; k--)
    for (int i = machines - 1; i >= 0; i--) {
      float share = adjoint[k][i];
      if (share < 1e-9) continue;
      if (cause[k][i] == OWN_LAST_PART) adjoint[k - 1][i] += share;
      else if (cause[k][i] == MACHINE_BEFORE) adjoint[k][i - 1] += share;
      else {
        int newer = k - lag[i];
        adjoint[newer][i + 1] += share * (1 - fraction[i]);
        adjoint[newer - 1][i + 1] += share * fraction[i];
        worth[i] += share * (departure[newer][i + 1] - departure[newer - 1][i + 1]);
      }
    }
  free(departure), free(adjoint), free(cause);
}
