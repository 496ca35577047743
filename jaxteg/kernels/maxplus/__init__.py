"""The max-plus kernel: exact for event graphs whose parts do not overtake."""
