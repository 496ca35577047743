"""Derivatives of the cycle time by delays and real variables: by perturbation analysis, and by autodiff."""
