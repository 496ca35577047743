"""Independent models and exact answers, which the tests, benchmarks and studies hold jaxteg against."""
