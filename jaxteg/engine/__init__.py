"""Random streams, kernels and device schedules behind `simulate`."""
