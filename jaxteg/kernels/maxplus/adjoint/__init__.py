"""The slopes of a net's measures by all its tokens and times at once, from one backward sweep through the recursion."""
