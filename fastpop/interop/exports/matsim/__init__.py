"""The export for MATSim: a population, its households, and a configuration to start from."""
