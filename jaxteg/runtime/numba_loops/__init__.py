"""Plain loops that Numba compiles: those of the event kernel and of the exact engine.

A new operation goes in `primitives.py`, which may use only Numba's public interface. `loop_tuning.py` has the rest.
"""
