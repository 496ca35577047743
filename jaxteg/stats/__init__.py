"""Statistics of simulation output: confidence intervals, percentiles, and tests of the warm-up."""
