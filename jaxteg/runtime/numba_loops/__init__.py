"""Plain loops that Numba compiles: those of the event kernel and of the exact engine."""
