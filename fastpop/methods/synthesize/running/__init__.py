"""The jobs that take the areas through solving, and hand them to the results."""
