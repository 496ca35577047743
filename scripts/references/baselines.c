// C baselines for the max-plus recursion. Each returns start time of transition 0 / cycles.
// Transitions come in firing order; input places are grouped by transition (first[t]..first[t+1]).
// tokens: [designs][places]; delays: [cycles][transitions][lanes]; out: [designs][lanes].
#include <stdlib.h>
#include <string.h>

enum { RING = 16, WIDTH = 64 };  // tokens < RING; lanes a multiple of WIDTH in the vector forms
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ARGS int transitions, int places, const int *first, const int *source, const int *tokens, \
             int designs, int lanes, int cycles, const float *delays, double *out

// Any net, one design and one replication at a time: what a careful user writes by hand.
void scalar(ARGS) {
  float (*x)[transitions] = malloc(sizeof(float) * cycles * transitions);
  for (int r = 0; r < lanes; r++) {
    for (long i = 0; i < (long)cycles * transitions; i++) x[0][i] = delays[i * lanes + r];
    for (int n = 0; n < designs; n++) {
      const int *m = tokens + (long)n * places;
      double end[transitions][RING];
      memset(end, 0, sizeof end);
      for (int k = 0; k < cycles; k++)
        for (int t = 0; t < transitions; t++) {
          double start = end[t][(k - 1) & (RING - 1)];
          for (int p = first[t]; p < first[t + 1]; p++)
            start = MAX(start, end[source[p]][(k - m[p]) & (RING - 1)]);
          end[t][k & (RING - 1)] = start + x[k][t];
        }
      out[(long)n * lanes + r] = end[0][(cycles - 1) & (RING - 1)] / cycles;
    }
  }
  free(x);
}

// Any net, replications in vector lanes.
void vector(ARGS) {
  size_t size = sizeof(float) * transitions * RING * WIDTH;
  float (*end)[RING][WIDTH] = aligned_alloc(64, size);
  for (int r = 0; r < lanes; r += WIDTH)
    for (int n = 0; n < designs; n++) {
      const int *m = tokens + (long)n * places;
      memset(end, 0, size);
      for (int k = 0; k < cycles; k++)
        for (int t = 0; t < transitions; t++) {
          float start[WIDTH];
          const float *x = delays + ((long)k * transitions + t) * lanes + r;
          for (int l = 0; l < WIDTH; l++) start[l] = end[t][(k - 1) & (RING - 1)][l];
          for (int p = first[t]; p < first[t + 1]; p++) {
            const float *in = end[source[p]][(k - m[p]) & (RING - 1)];
            for (int l = 0; l < WIDTH; l++) start[l] = MAX(start[l], in[l]);
          }
          for (int l = 0; l < WIDTH; l++) end[t][k & (RING - 1)][l] = start[l] + x[l];
        }
      for (int l = 0; l < WIDTH; l++)
        out[(long)n * lanes + r + l] = end[0][(cycles - 1) & (RING - 1)][l] / cycles;
    }
  free(end);
}

// Serial kanban lines only, with nothing left to look up: the practical ceiling of one core.
// delays here: [lanes / WIDTH][cycles][stages][WIDTH].
void ceiling(ARGS) {
  int stages = transitions / 2;
  size_t size = sizeof(float) * (stages + 1) * (RING + 1) * WIDTH;
  float (*moved)[RING + 1][WIDTH] = aligned_alloc(64, size);  // row RING: the machine's last end
  for (int r = 0; r < lanes; r += WIDTH)
    for (int n = 0; n < designs; n++) {
      int cards[stages];
      for (int j = 0; j < stages; j++) cards[j] = tokens[(long)n * places + first[2 * j] + (j > 0)];
      memset(moved, 0, size);
      const float *x = delays + (long)r * cycles * stages;
      for (int k = 0; k < cycles; k++) {
        float part[WIDTH] = {0};
        for (int j = 0; j < stages; j++, x += WIDTH) {
          const float *restrict card = moved[j + 1][(k - cards[j]) & (RING - 1)];
          float *restrict in = moved[j][k & (RING - 1)], *restrict machine = moved[j][RING];
          for (int l = 0; l < WIDTH; l++) {
            float start = in[l] = MAX(part[l], card[l]);
            part[l] = machine[l] = MAX(start, machine[l]) + x[l];
          }
        }
        memcpy(moved[stages][k & (RING - 1)], part, sizeof part);
      }
      for (int l = 0; l < WIDTH; l++)
        out[(long)n * lanes + r + l] = moved[0][(cycles - 1) & (RING - 1)][l] / cycles;
    }
  free(moved);
}
