"""The (s, S) inventory system, which is not a net and has a kernel of its own."""
