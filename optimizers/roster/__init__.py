"""The cheapest roster: an Erlang C cover, corrected by simulation."""
