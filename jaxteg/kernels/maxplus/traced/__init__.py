"""The step on JAX's arrays, for XLA to compile and for autodiff to go through."""
