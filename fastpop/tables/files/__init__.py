"""Tables from files, however they were saved."""
