"""A day of trips for each person, from the diaries of a travel survey."""
