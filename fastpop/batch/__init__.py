"""Project files, the runner, executors and output folders."""
