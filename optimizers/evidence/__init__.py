"""Observing designs, and the one test of a constraint."""
