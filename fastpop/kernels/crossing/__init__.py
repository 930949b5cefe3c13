"""The fit under crosswalks, whose zones do not nest. Equation numbers are those of ``docs/mathematics.md``."""
