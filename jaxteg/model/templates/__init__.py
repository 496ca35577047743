"""Short ways to write common systems. A template only writes a net and names its measures."""
