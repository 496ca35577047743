"""What the benchmarks and studies compare jaxteg with."""
