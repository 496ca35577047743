name: Call centre with a morning peak
# Times are in minutes. Callers hang up when their patience ends.
variables:
  early: {min: 2, max: 12, default: 8}
  late: {min: 2, max: 12, default: 6}
calendars:
  calls: [[120, 0.8], [120, 1.6], [120, 1.1], [120, 0.6]]  # a minute
  agents: [[240, early], [240, late]]
transitions:
  call: exponential(rate=calls)
  answer: {delay: 0, guard: talking < agents}
  hang_up: {delay: "gamma(shape=2, scale=1.5)", servers: infinite}
  talk: {delay: "lognormal(mean=4, sd=3)", servers: infinite}
places:
  queue: {from: call, to: [answer, hang_up]}
  talking: {from: answer, to: talk}
policy: race
parts: [queue, talking]
output: talk
constraints:
  - within(wait(queue), 0.5) >= 0.8
  - throughput(hang_up) / throughput(call) <= 0.04
minimize: early + late
