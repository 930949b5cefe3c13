"""Gives households or persons the answers of a like respondent in another survey."""
