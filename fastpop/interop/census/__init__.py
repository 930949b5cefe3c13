"""From a folder of the US Census Bureau's downloads to a project file."""
