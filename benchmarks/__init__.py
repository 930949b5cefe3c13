"""Speed and memory: a pytest-benchmark suite, and comparisons with other tools."""
