"""Slow, obvious versions of the kernels. They use nothing from fastpop; the benchmarks time them too."""
