"""The household transition model of UrbanSim (Waddell et al. 2003)."""
