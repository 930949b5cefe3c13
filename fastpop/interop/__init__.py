"""Other programs' projects and calls."""
