"""Made-up projects of any size. They serve the demo, the tests and the benchmarks."""
