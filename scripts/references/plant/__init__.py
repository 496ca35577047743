"""A line in SimPy, with a part, a machine and a queue as objects. It shares nothing with jaxteg's nets.

It takes the keys of a `line` with plain numbers, and each delay as ("exponential", mean) or ("uniform", low, high).
Each class adds to the one before: `Layout`, then `Flow` for the moves of parts, and `Plant` for the work on them.
"""

from scripts.references.plant.things import Keys
from scripts.references.plant.work import Plant

__all__ = ["Keys", "Plant"]
