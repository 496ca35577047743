"""The event kernel's compiled loops. Importing one of them imports Numba. `kernel` has the main loop."""
