"""From files and DataFrames to integer codes, and back."""
