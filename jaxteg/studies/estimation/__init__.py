"""From runs to estimates: the warm-up, the length of a run, and what widens an interval beyond its noise."""
