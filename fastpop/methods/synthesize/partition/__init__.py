"""The pieces of a region, and each one's quota of what ties them."""
