variables:
  r: {min: 0.5, max: 2.5, real: true, default: 2.4}
transitions: {a: exponential(rate=r), b: exponential(rate=r), c: exponential(rate=r)}
places:
  p: {from: a, to: b}
  q: {from: b, to: c}
  s: {from: c, to: a, tokens: 4}
constraints: [cycle_time <= 1.45]
minimize: r
