# The cheapest marking that reaches a cycle time: the example of Proth, Sauer, Wardi and Xie (1993).
# The defaults are the cheapest marking when every delay is constant. With the delays as they are,
# a target of 10.1 costs 12, and one of 10.001 costs 16.
format: 1
name: Six-transition net of Proth et al.
constants: {target: 10.1}
variables:
  m1: {min: 0}
  m2: {min: 0, default: 1}
  m3: {min: 0, default: 1}
  m4: {min: 0, default: 1}
  m5: {min: 0}
  m6: {min: 0, default: 1}
  m7: {min: 0}
  m8: {min: 0}
  m9: {min: 0, default: 1}
  m10: {min: 0, default: 1}
transitions:
  t1: uniform(0, 10)
  t2: gamma(shape=2, scale=5)
  t3: gamma(shape=3, scale=1)
  t4: 5
  t5: exponential(mean=0.1)
  t6: discrete([1, 3], [0.5, 0.5])
places:
  p1: {from: t4, to: t1, tokens: m1}
  p2: {from: t2, to: t4, tokens: m2}
  p3: {from: t3, to: t4, tokens: m3}
  p4: {from: t1, to: t3, tokens: m4}
  p5: {from: t1, to: t5, tokens: m5}
  p6: {from: t5, to: t3, tokens: m6}
  p7: {from: t3, to: t6, tokens: m7}
  p8: {from: t4, to: t6, tokens: m8}
  p9: {from: t6, to: t4, tokens: m9}
  p10: {from: t1, to: t2, tokens: m10}
constraints:
  - cycle_time <= target
minimize: 3 * m1 + m2 + m3 + m4 + m5 + m6 + m7 + m8 + 2 * m9 + m10
