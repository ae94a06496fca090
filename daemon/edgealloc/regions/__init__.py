"""Scaling out by geography: splitting a servers file, and finding a user's region."""
