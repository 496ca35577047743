"""A genetic search over structures and their variables (Latorre and Jiménez)."""
