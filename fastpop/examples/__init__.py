"""A made-up region of any size, from which each method draws its example."""
