variables:
  n: {min: 1}
transitions: {a: exponential(rate=1), b: exponential(rate=1)}
places:
  p: {from: a, to: b}
  q: {from: b, to: a, tokens: n}
maximize: 10 * throughput - 0.41 * n
