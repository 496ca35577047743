"""Matplotlib figures from plain data. Each stays small however many designs there are."""
