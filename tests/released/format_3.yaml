# The cycle time is (n + 2) / n, so the objective is least at n = 4.
format: 1
variables: {n: {min: 1, max: 8}}
transitions: {a: exponential(rate=1), b: exponential(rate=1), c: exponential(rate=1)}
places:
  p: {from: a, to: b}
  q: {from: b, to: c}
  r: {from: c, to: a, tokens: n}
minimize: n + 8 * cycle_time
