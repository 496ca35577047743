"""Tokens and servers as decisions of a MILP (Zhang, Alfieri and Matta)."""
