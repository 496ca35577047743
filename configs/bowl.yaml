# Share three units of work among three stations with no buffers. The middle one should get the least.
format: 1
name: Sharing work on a line without buffers
variables:
  w1: {min: 0.2, max: 2, real: true, default: 1}
  w2: {min: 0.2, max: 2, real: true, default: 1}
  w3: {min: 0.2, max: 2, real: true, default: 1}
line:
  buffer: 0
  stations:
    - exponential(mean=w1)
    - exponential(mean=w2)
    - exponential(mean=w3)
constraints:
  - w1 + w2 + w3 == 3
maximize: throughput
