"""Common random numbers: streams, samplers and blocks of draws."""
