"""The formulas of a model: parsed, checked against its names, and evaluated on columns of designs."""
