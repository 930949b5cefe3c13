"""The tables held against each other: the zones' sizes, shares, and bounds."""
