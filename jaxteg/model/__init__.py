"""Immutable nets, delays, expressions, variables and design spaces."""
