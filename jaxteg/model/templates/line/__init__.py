"""The `line:` template: a plant in its own words, written out as a net with named measures."""
