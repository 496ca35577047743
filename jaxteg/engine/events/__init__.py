"""The event-driven kernel: any timed Petri net, many runs in lock step."""
