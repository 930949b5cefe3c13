"""What kernels of every method build on."""
