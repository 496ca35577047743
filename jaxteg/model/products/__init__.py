"""Nets whose parts have an identity: a product, a step of its route, a priority and a due date.

`handling.py` has what a model says of them, `reader.py` reads that, and `graph.py` works out where each can go.
`unfolding.py` writes such a net out as a plain one.
"""
