"""Derivatives of the cycle time: by perturbation analysis, by autodiff, and by adding a token."""
