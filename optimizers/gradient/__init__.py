"""Tokens and times by gradient descent, on the slopes that one backward sweep gives."""
