"""The event-driven kernel, which takes any timed Petri net."""
