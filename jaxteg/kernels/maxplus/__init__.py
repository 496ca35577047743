"""The max-plus kernel: exact for event graphs whose parts do not overtake.

Words used throughout this package:

- step: one pass over the recursion's graph, in which each node fires at most once.
- lane: one replication of one design. A kernel runs many side by side.
- group: the designs that share one vector of lanes. A *chunk* is the groups that share their draws and one buffer.
- slot: one design's part of a group's lanes.
- lag: how many firings back an arc reads, which is the number of its tokens.
- ring: a circular buffer of one node's latest firing times.
- slab: the draws for a block of steps. Designs of one *shape* can share a slab, and differ in how they scale it.
- margin: further steps at the end of a slab, for the nodes whose draws lie ahead of the others'.
- fork: a point of random routing. A *strand* is the nodes that fire for the same parts, and a *turn* is a step in
  which they fire.
- segment: a stretch of cycles with totals of its own. A *bound* is the start of a job, or the end of a segment.
- stay: the time that a token spends in a place, or a part in the system. A *pair* is the two nodes that time it.
- conversion: a node that takes times from the working time of one calendar to that of another. See
  `analysis.recursion.conversions`.
- rebase: to take a common offset off all times, so that they stay small and precise.
- written out: with code of its own for each node, where the *table* kernel reads the net as data.
- entry: one row of that table, which takes the later of two inputs. A node with more inputs has several entries.
"""
