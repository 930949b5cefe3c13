"""The methods. Each prepares a Job, which is all that the runner knows of it."""
