"""A model's measure as a pure JAX function."""
