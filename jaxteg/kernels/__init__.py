"""From designs to sums for each replication. `interface` says what each kernel offers, and `choice` picks one.

The kernels, and the studies that drive them, use these words:

- *activity*: what the event-driven kernel fires: a transition, or the holding time of a place.
- *carrier, intake*: an activity that takes or gives tokens with a product; one of its inputs of such tokens.
- *counter*: what that kernel counts tokens in: a place, the free room in one, or a guard.
- *fork, strand, turn*: a point of random routing; the nodes of the recursion that fire for the same parts; a step in
  which they do.
- *lag*: the tokens on an arc of the recursion, and so how many firings it looks back.
- *lane*: one replication of one design, as one slot of a vector or one thread of a GPU.
- *level, look*: a run of level n has 2ⁿ cycles. A look is one test of a design, which spends some of the risk.
- *pool*: the sorted finishes of parallel servers, in the recursion.
- *ring*: the recent firing times of one node, which the newest overwrite.
- *segment*: a stretch of a run with totals of its own.
- *shadow*: the copy of a run that starts again on the same draws, to test the warm-up.
- *slab*: a block of draws that is made ahead, and read by all designs.
- *substream*: a set of random numbers that is independent of the seed's others. Each stage of a search has its own.
- *tape, adjoint*: in the backward sweep: the note of which input each firing waited for; how far the result moves with
  that firing.
- *ticket*: the exponential draw by which a branch takes part in a random choice. The least wins.
- *wear*: the work that a machine can still do before it fails.
"""
