"""Projects: the registry of methods, project files, and checking them."""
