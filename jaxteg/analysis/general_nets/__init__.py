"""What is known of any net, from its flows and invariants.

A proof that a queue is overloaded is an `OpenQueue` with a high load. `long_queues.open_queues` gathers them, and
`_GeneralNet.overloaded` in `analysis/theory.py` gives the verdict.
"""
