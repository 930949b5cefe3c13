"""Solutions as rows, with the causes of misses and the use of the sample."""
