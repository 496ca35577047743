"""`simulate` and `sweep`: the measures of some designs."""
