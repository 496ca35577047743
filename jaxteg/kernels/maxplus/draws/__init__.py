"""The delays and the random routes of a block of steps, which all designs of one shape share."""
