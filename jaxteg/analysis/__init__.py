"""What is known about a net without simulating it. Runs ask `theory.Theory`, and `analyze` is in `structure`."""
