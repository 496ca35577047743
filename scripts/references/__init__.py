"""Independent models and exact answers, which the tests, benchmarks and studies compare jaxteg with."""
