"""What is done to a table once it is read: melting, totals, derived columns and conditions."""
