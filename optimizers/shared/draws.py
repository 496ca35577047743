"""Which substream each part of a search uses, so that no verdict rests on the draws that chose its design."""

# Each value of `substream` names independent draws. The seed's own (0) are what `simulate` uses.
FINAL_DRAWS = 1
FIRST_ROUND = 2
FIRST_DESCENT = 2**39
FIRST_CHECK = 2**40
WINNER_DRAWS = FIRST_CHECK - 1  # the final estimate of the best of several searches
COMPARISON_DRAWS = FIRST_CHECK - 3  # the pick against the baseline and its rivals; the next, against the closest again
DRAWS_PER_ATTEMPT = 2**48  # a search that its final estimate overrules shifts its substreams by this
