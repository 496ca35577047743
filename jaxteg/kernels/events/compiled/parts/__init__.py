"""The compiled steps for parts with an identity. `firings.py` has those that the main loop calls.

`+ 0` widens a 32-bit field to the type of the integers that it is mixed with, so Numba compiles a function once.
"""
