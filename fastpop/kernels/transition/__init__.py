"""Who leaves and who comes, for transition."""
