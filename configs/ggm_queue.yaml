# A G/G/m queue: how many servers keep the mean wait under the limit? After Zhang, Alfieri and Matta.
# `--method milp` answers for one sample of customers, and the default method for the long run.
format: 1
name: G/G/m queue
constants: {limit: 1}
variables:
  servers: {min: 1, max: 6, default: 3}
transitions:
  arrive: gamma(shape=2, scale=1.5)
  serve: {delay: "uniform(3, 10)", servers: infinite}
places:
  queue: {from: arrive, to: serve}
  idle: {from: serve, to: serve, tokens: servers}
constraints:
  - wait(queue) <= limit
minimize: servers
