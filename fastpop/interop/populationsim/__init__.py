"""PopulationSim's project folders."""
