"""A line in SimPy, with a part, a machine and a queue as objects. It shares nothing with jaxteg's nets.

It takes the keys of a `line` with plain numbers, and each delay as ("exponential", mean) or ("uniform", low, high).
Its calendar is called `shift`. A head count is `staff`, which is that calendar's value rounded down, plus 1.
Each class adds to the one before: `Layout`, `Flow` for the moves of parts, `Stops`, and `Plant` for the work.
"""

from scripts.references.plant.things import Keys
from scripts.references.plant.work import Plant

__all__ = ["Keys", "Plant"]
