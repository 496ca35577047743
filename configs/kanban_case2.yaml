# How many kanbans should stages 2 and 3 of a four-machine line get?
# Case 2 of Xie (1994). Each kanban costs 1, and each unit of cycle time
# above the target costs `penalty`.
format: 1
name: Four-machine kanban line, case 2
constants: {target: 11.5, penalty: 50, k1: 1, k4: 1}
variables:
  k2: {min: 1, max: 8}
  k3: {min: 1, max: 8}
transitions:
  enter: 0
  machine1: 10
  move12: 0
  machine2: exponential(mean=10)
  move23: 0
  machine3: uniform(5, 15)
  move34: 0
  machine4: erlang(k=2, mean=8)
  leave: 0
places:
  cards1: {from: move12, to: enter, tokens: k1}
  queue1: {from: enter, to: machine1}
  done1: {from: machine1, to: move12}
  cards2: {from: move23, to: move12, tokens: k2}
  queue2: {from: move12, to: machine2}
  done2: {from: machine2, to: move23}
  cards3: {from: move34, to: move23, tokens: k3}
  queue3: {from: move23, to: machine3}
  done3: {from: machine3, to: move34}
  cards4: {from: leave, to: move34, tokens: k4}
  queue4: {from: move34, to: machine4}
  done4: {from: machine4, to: leave}
output: leave
constraints:
  - k2 + k3 <= 9
minimize: k1 + k2 + k3 + k4 + penalty * max(cycle_time - target, 0)
