"""Adjusting a design while its system keeps running (Lee, Park and Kim)."""
