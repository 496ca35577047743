"""Methods that decide which designs to simulate next."""

from optimizers.api import frontier, optimize

__all__ = ["frontier", "optimize"]
