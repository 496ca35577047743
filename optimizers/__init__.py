"""Methods that decide which designs to simulate next."""

from optimizers.api import frontier, optimize
from optimizers.single_run.api import single_run

__all__ = ["frontier", "optimize", "single_run"]
