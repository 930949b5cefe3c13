"""The methods and project runs, as Python callers meet them."""
