"""The `jaxteg` command."""
