"""`compare`: the differences between scenarios."""
