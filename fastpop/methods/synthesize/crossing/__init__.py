"""Solves a region under crosswalks: one fit of all levels, a piece at a time, and then whole copies in each piece."""
