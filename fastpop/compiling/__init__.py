"""Compiles the kernels ahead of a run, or beside one."""
