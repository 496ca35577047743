"""The compiled steps for parts with an identity. `firings.py` has those that the main loop calls."""
