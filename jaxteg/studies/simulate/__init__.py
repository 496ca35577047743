"""`simulate`: the measures of some designs."""
