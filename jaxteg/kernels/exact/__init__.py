"""Exact long-run answers for nets whose states make a finite Markov chain."""
