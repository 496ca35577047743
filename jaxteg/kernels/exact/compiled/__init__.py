"""The exact engine's compiled loops. Importing one of them imports Numba."""
