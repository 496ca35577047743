"""Picking the best of a list of designs (Xie)."""
