"""What is known about a net without simulating it."""
