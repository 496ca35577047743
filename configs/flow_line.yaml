# Share R units of speed and B slots among three exponential stations, for the most throughput.
# A station is blocked after service while the next one is full; b2 and b3 count the server's own slot.
# R = B = 20 gives 3,249 designs, 50 gives 57,624 and 128 gives 1,016,127: try --set R=128 --set B=128.
format: 1
name: Three-station flow line
constants: {R: 20, B: 20}
variables:
  r1: {min: 1, max: R - 2}
  r2: {min: 1, max: R - 2}
  r3: {min: 1, max: R - 2}
  b2: {min: 1, max: B - 1}
  b3: {min: 1, max: B - 1}
transitions:
  station1: exponential(rate=r1)
  move12: 0
  station2: exponential(rate=r2)
  move23: 0
  station3: exponential(rate=r3)
places:
  free1: {from: move12, to: station1, tokens: 1}
  done1: {from: station1, to: move12}
  room2: {from: move23, to: move12, tokens: b2}
  queue2: {from: move12, to: station2}
  free2: {from: move23, to: station2, tokens: 1}
  done2: {from: station2, to: move23}
  room3: {from: station3, to: move23, tokens: b3}
  queue3: {from: move23, to: station3}
output: station3
constraints:
  - r1 + r2 + r3 == R
  - b2 + b3 == B
maximize: throughput
