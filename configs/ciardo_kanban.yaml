# Four cells with rework, a fork and a join, and `cards` kanbans in each cell (Ciardo and Tilgner, 1996).
# With one card the throughput is 0.0925846.
format: 1
name: Kanban net of Ciardo and Tilgner
policy: race
variables:
  cards: {min: 1, max: 8}
transitions:
  enter: exponential(rate=1)
  fork: exponential(rate=0.4)
  join: exponential(rate=0.5)
  good1: exponential(rate=0.84)
  bad1: exponential(rate=0.36)
  back1: exponential(rate=0.3)
  good2: exponential(rate=0.98)
  bad2: exponential(rate=0.42)
  back2: exponential(rate=0.3)
  good3: exponential(rate=0.91)
  bad3: exponential(rate=0.39)
  back3: exponential(rate=0.3)
  good4: exponential(rate=0.77)
  bad4: exponential(rate=0.33)
  back4: exponential(rate=0.3)
  leave: exponential(rate=0.9)
places:
  cards1: {from: fork, to: enter, tokens: cards}
  machine1: {from: [enter, back1], to: [good1, bad1]}
  rework1: {from: bad1, to: back1}
  done1: {from: good1, to: fork}
  cards2: {from: join, to: fork, tokens: cards}
  machine2: {from: [fork, back2], to: [good2, bad2]}
  rework2: {from: bad2, to: back2}
  done2: {from: good2, to: join}
  cards3: {from: join, to: fork, tokens: cards}
  machine3: {from: [fork, back3], to: [good3, bad3]}
  rework3: {from: bad3, to: back3}
  done3: {from: good3, to: join}
  cards4: {from: leave, to: join, tokens: cards}
  machine4: {from: [join, back4], to: [good4, bad4]}
  rework4: {from: bad4, to: back4}
  done4: {from: good4, to: leave}
constraints:
  - throughput >= 0.2
minimize: 4 * cards
